//! Takes the offer whose link is on standard input: `cargo run --example receive -- HOME SWARM OUT`.

use std::path::Path;

use spores::{Daemon, Settings};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [home, swarm, out] = &arguments[..] else {
        return Err("give a home folder, an address in the swarm, and the folder to fill".into());
    };
    let link = std::io::stdin().lines().next().ok_or("give the link on standard input")??;
    let mut settings = Settings::load(Path::new(home))?;
    settings.set("join", swarm)?;
    settings.set("unlisted", "true")?;
    let node = Daemon::start(Path::new(home), settings)?;

    let id = node.receive(&link, Path::new(out)).await?;
    let received = node.wait(&id, |_| {}).await?;
    // The name is the sender's, so it is escaped.
    println!("{:?}", received.path.unwrap_or_default());
    node.shut_down().await;
    Ok(())
}
