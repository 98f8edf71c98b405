//! The end-to-end scenarios, as one program so that they link once.

mod harness;
