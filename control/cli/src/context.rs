//! What one command works with.

use holdfast_api::Request;

use crate::client::{Answer, Dataplane, Rib};
use crate::error::Result;
use crate::output::{Output, Record};
use crate::syntax::Options;

pub struct Context<'a> {
    pub options: &'a Options,
    pub daemon: &'a mut Dataplane,
    pub rib: &'a mut Rib,
    pub output: &'a mut Output,
}

impl Context<'_> {
    /// Prints an item for each record of the dataplane's answer that is wanted, as it arrives.
    pub fn list<T: Answer>(
        &mut self,
        request: Request,
        is_wanted: impl Fn(&T) -> bool,
        mut print: impl FnMut(&mut Record, &T),
    ) -> Result {
        self.daemon.each(request, |item| match is_wanted(&item) {
            true => self.output.item(|record| print(record, &item)),
            false => Ok(()),
        })
    }

    /// Has the RIB make a change that prints nothing.
    pub fn change(self, request: &holdfast_rib_api::Request) -> Result {
        self.rib.change(request, self.daemon)?;
        self.output.nothing_more()
    }
}
