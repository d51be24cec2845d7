//! Offers a file or folder through the library: `cargo run --example send -- HOME SWARM PATH`.

use std::path::Path;

use spores::{Daemon, Settings};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [home, swarm, path] = &arguments[..] else {
        return Err("give a home folder, an address in the swarm, and what to send".into());
    };
    let mut settings = Settings::load(Path::new(home))?;
    settings.set("join", swarm)?;
    // A device that will soon be gone would make a poor relay for others.
    settings.set("unlisted", "true")?;
    let node = Daemon::start(Path::new(home), settings)?;

    let offer = node.send(Path::new(path)).await?;
    println!("{}", offer.link);
    node.wait(&offer.id, |step| eprintln!("{} of {} bytes", step.bytes_done, step.bytes_total))
        .await?;
    node.shut_down().await;
    Ok(())
}
