//! Works out each packet's flow hash, with the fields and the seed that its route asks for.

use std::net::Ipv4Addr;

use holdfast_fib::Selector;
use holdfast_fib::classifier::{DESTINATION, PROTOCOL, SOURCE};

use crate::Flow;
use crate::batch::{Batch, Context, has};
use crate::flow::{Hasher, spread};
use crate::lanes::{BATCH, Column, Lanes, Mask, any, each_bit, vectors};
use crate::upcoming::Upcoming;

#[inline(always)]
pub fn run<L: Lanes, const MERGE: bool>(
    batch: &mut Batch,
    context: &Context,
    lanes: u64,
    upcoming: &mut Upcoming,
) {
    let own = lanes & batch.is.own_hash;
    if own == 0 {
        let hasher = context.hasher.splat::<L>();
        for at in vectors::<L>(lanes) {
            upcoming.fetch(L::COUNT / 8);
            hash_vector::<L, MERGE>(batch, &hasher, lanes, at);
        }
    } else {
        let (profiles, global) = (context.view.profiles(), context.view.profiles().get(0));
        let [mut seeds, mut fields] =
            [global as u32, (global >> 32) as u32].map(|it| Column([it; BATCH]));
        for lane in each_bit(own) {
            let profile = profiles.get(batch.selector[lane] >> Selector::PROFILE_SHIFT);
            (seeds[lane], fields[lane]) = (profile as u32, (profile >> 32) as u32);
        }
        for at in vectors::<L>(lanes) {
            let (seed, fields) = (L::load(&seeds, at), L::load(&fields, at));
            hash_vector::<L, MERGE>(batch, &Hasher::new(seed, fields), lanes, at);
        }
    }
    let by_label = batch.is.labelled & (batch.is.hashed_by_label | batch.is.invalid);
    for lane in each_bit(lanes & (by_label | batch.is.hashed_as_other)) {
        hash_otherwise(batch, context, lane, has(by_label, lane));
    }
}

#[inline(always)]
fn hash_vector<L: Lanes, const MERGE: bool>(
    batch: &mut Batch,
    hasher: &Hasher<L>,
    lanes: u64,
    at: usize,
) {
    let (key, ipv6) = (&batch.key, batch.ipv6_keys());
    let (source, destination) = (L::load(&key[SOURCE], at), L::load(&key[DESTINATION], at));
    let (mut ports, protocol) = (
        L::load(&batch.hashed_ports, at),
        L::load(&key[PROTOCOL], at),
    );
    let has_ipv4 = any::<L>(lanes & !ipv6, at);
    if has_ipv4 {
        let new = hasher.ipv4(source, destination, ports, protocol);
        new.store_lanes::<MERGE>(lanes, &mut batch.hash, at);
    }
    if any::<L>(lanes & ipv6, at) {
        let flow_label = L::load(&batch.first_word, at);
        if batch.is.spread_by_flow_label != 0 {
            let is_spread = L::Mask::from_bits(batch.is.spread_by_flow_label >> at);
            ports = L::select(is_spread, spread(ports, flow_label), ports);
        }
        let (mut from, mut to) = ([source; 4], [destination; 4]);
        for word in 1..4 {
            from[word] = L::load(&key[SOURCE + word], at);
            to[word] = L::load(&key[DESTINATION + word], at);
        }
        let new = hasher.ipv6(&from, &to, ports, protocol, flow_label);
        match has_ipv4 {
            true => new.store_lanes::<true>(lanes & ipv6, &mut batch.hash, at),
            false => new.store_lanes::<MERGE>(lanes, &mut batch.hash, at),
        }
    }
}

#[inline(never)]
fn hash_otherwise(batch: &mut Batch, context: &Context, lane: usize, by_label: bool) {
    let label = (Ipv4Addr::from_bits(batch.hashed_label[lane]).into(), 0);
    let flow = match by_label {
        true => Flow::new(label, label, 0, 0),
        false => batch.hashed_as.0[lane],
    };
    let profile = batch.selector[lane] >> Selector::PROFILE_SHIFT;
    batch.hash[lane] = flow.hash(context.view.hash_profile(profile));
}
