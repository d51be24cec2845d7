//! Asking the owner of a relay, before its first link, contact or download, whether it is to go on
//! relaying.

use super::input;
use super::session::Session;
use crate::protocol::endpoint::listing::ListingStep;
use crate::protocol::error::Result;

const RISK: &str = "This device is listed as a relay, so anyone can see its address and when it is \
    online. Whoever holds a link of yours, or sends you one, can match that with when you answer, \
    and so find the device.";
pub(super) const RESUMING: &str = "`spores node --relay` has it relay again.";

/// A script gets a warning in the place of the question.
pub(super) async fn ask_first(session: &mut Session<'_>) -> Result<()> {
    let output = session.context().output;
    let step = if input::is_attended(output) { ListingStep::Check } else { ListingStep::Warn };
    if !session.ask(async |node| node.settle_listing(step).await).await? {
        return Ok(());
    }
    if step == ListingStep::Warn {
        output.warn(format_args!(
            "{RISK} If that matters, run the node with --unlisted. This is said only once."
        ));
        return Ok(());
    }
    output.warn(RISK);
    if input::confirm(output, "Stop relaying, to stay hidden?", false)? {
        session.ask(async |node| node.stop_relaying().await).await?;
        output.say(format_args!(
            "This device is now unlisted. Others' lists have its address for a week more, and show \
             when it left: if that matters, wait before you hand out a link. {RESUMING}"
        ));
    } else {
        session.ask(async |node| node.settle_listing(ListingStep::GoOnRelaying).await).await?;
        output.say("It goes on relaying, and this is not asked again.");
    }
    Ok(())
}
