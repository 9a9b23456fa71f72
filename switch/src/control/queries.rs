//! Asks the workers about subscribers.

use pipelines::{SubscriberStats, TopTalkers};

use crate::datapath::mailbox::{Mailbox, WorkerRequest};
use crate::util::error::Error;

/// Ranks the subscribers since the last survey. A worker does a little at a time, between bursts.
pub(crate) fn survey(mailboxes: &[Mailbox]) -> Result<Box<TopTalkers>, Error> {
    let mut survey = Box::default();
    for mailbox in mailboxes {
        let mut is_done = false;
        while !is_done {
            let WorkerRequest::TopTalkers(answer, done) =
                mailbox.call(WorkerRequest::TopTalkers(survey, false))?
            else {
                return Err(Error::Runtime("the switch is stopping".into()));
            };
            (survey, is_done) = (answer, done);
        }
    }
    Ok(survey)
}

/// By direction. Each may be with another worker.
pub(crate) fn stats(mailboxes: &[Mailbox], slot: usize) -> Result<[SubscriberStats; 2], Error> {
    let mut found = Box::default();
    for mailbox in mailboxes {
        let WorkerRequest::Subscriber(_, answer) =
            mailbox.call(WorkerRequest::Subscriber(slot, found))?
        else {
            return Err(Error::Runtime("the switch is stopping".into()));
        };
        found = answer;
    }
    Ok(*found)
}
