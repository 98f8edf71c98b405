//! Finds the MAC of each destination that is on the link. See [`holdfast_fib::Hosts`].

use holdfast_fib::classifier::DESTINATION;
use holdfast_fib::{AdjacencyRef, Hosts, NextStep};

use crate::batch::{Batch, Context};
use crate::lanes::{Column, Lanes, Mask, each_bit, prefetch, vectors};

/// The third word of an IPv4 address that is mapped into IPv6.
const MAPPED: u32 = 0xffff_0000;

/// Returns the packets that workers have no MAC for.
#[inline(always)]
pub fn run<L: Lanes>(batch: &mut Batch, context: &Context, lanes: u64) -> u64 {
    let (lanes, step) = (lanes & !batch.is.plain, AdjacencyRef::STEP_MASK);
    let mut unresolved = batch
        .route
        .having::<L>(lanes, step, NextStep::SlowPath as u32);
    let attached = batch
        .route
        .having::<L>(lanes, step, NextStep::Attached as u32);
    if attached == 0 {
        return unresolved;
    }
    let (hosts, slots) = (context.view.hosts(), context.view.slots());
    let (mut key, mut chains) = ([Column::default(); 5], Column::default());
    for lane in each_bit(attached) {
        key[4][lane] = slots(batch.route.slot[lane]).interface().0;
    }
    for at in vectors::<L>(attached) {
        let is_ipv6 = L::Mask::from_bits(batch.ipv6_keys() >> at);
        let address = &batch.key[DESTINATION..];
        let ipv4 = [
            L::splat(0),
            L::splat(0),
            L::splat(MAPPED),
            L::load(&address[0], at),
        ];
        let mut hash = L::splat(hosts.seed());
        for word in 0..4 {
            let value = L::select(is_ipv6, L::load(&address[word], at), ipv4[word]);
            value.store(&mut key[word], at);
            hash = hash.mix(value);
        }
        (hash.mix(L::load(&key[4], at)).shr(32 - Hosts::CHAIN_BITS)).store(&mut chains, at);
    }
    let heads = hosts.heads();
    for lane in each_bit(attached) {
        chains[lane] = heads.get(chains[lane]);
        hosts
            .addresses_of(chains[lane])
            .into_iter()
            .for_each(prefetch);
    }
    for lane in each_bit(attached) {
        match hosts.use_host(chains[lane], key.each_ref().map(|it| it[lane]), context.now) {
            Some(mac) => batch.host_mac.0[lane] = mac,
            None => unresolved |= 1 << lane,
        }
    }
    batch.is.to_host = attached & !unresolved;
    unresolved
}
