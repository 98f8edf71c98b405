//! What one command works with.

use crate::client::{Dataplane, Rib};
use crate::error::Result;
use crate::output::Output;
use crate::syntax::Options;

pub struct Context<'a> {
    pub options: &'a Options,
    pub daemon: &'a mut Dataplane,
    pub rib: &'a mut Rib,
    pub output: &'a mut Output,
}

impl Context<'_> {
    /// Has the RIB make a change that prints nothing.
    pub fn change(self, request: &holdfast_rib_api::Request) -> Result {
        self.rib.change(request, self.daemon)?;
        self.output.nothing_more()
    }
}
