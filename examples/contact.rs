//! Contacts: `cargo run --example contact -- HOME SWARM invite NAME DIR` prints a card, and
//! `... add NAME DIR CARD` takes it. Each then says hello, and ends once it has been greeted.

use std::path::Path;

use futures::StreamExt;
use spores::{Content, Daemon, Settings};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
    let [home, swarm, task, name, folder, card @ ..] = &arguments[..] else {
        return Err(
            "give a home folder, an address in the swarm, a task, a name and a folder".into()
        );
    };
    let mut settings = Settings::load(Path::new(home))?;
    settings.set("unlisted", "true")?;
    let node = Daemon::start(Path::new(home), settings)?;

    // Neither needs a network.
    let contact = match (*task, card) {
        ("invite", []) => node.invite_contact(name, Path::new(folder)).await?,
        ("add", [card]) => node.add_contact(name, card, Path::new(folder)).await?,
        _ => return Err("the tasks are `invite NAME DIR` and `add NAME DIR CARD`".into()),
    };
    contact.link.iter().for_each(|card| println!("{card}"));

    node.join(swarm).await?;
    let mut events = node.events();
    let hello = node.send_to_contact(name, Content::text("hello")).await?;
    node.wait(&hello.id, |_| {}).await?;
    loop {
        let all = node.conversations().await?.into_iter().filter(|talk| talk.id == contact.id);
        if let Some(text) = all.flat_map(|talk| talk.deliveries).find_map(|mail| mail.text()) {
            // It is theirs, so it is escaped.
            println!("{text:?}");
            break;
        }
        events.next().await.ok_or("the node has stopped")?;
    }
    node.shut_down().await;
    Ok(())
}
