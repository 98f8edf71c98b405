//! Works out each packet's flow hash, with the fields and the seed that its route asks for.

use std::net::Ipv4Addr;

use holdfast_fib::Selector;
use holdfast_fib::classifier::{DESTINATION, PROTOCOL, SOURCE};

use crate::Flow;
use crate::batch::{Batch, Context, has};
use crate::flow::{Hasher, spread};
use crate::lanes::{Lanes, Mask, any, each_bit, vectors};
use crate::upcoming::Upcoming;

#[inline(always)]
pub fn run<L: Lanes>(batch: &mut Batch, context: &Context, lanes: u64, upcoming: &mut Upcoming) {
    let own = lanes & batch.is.own_hash;
    if own == 0 {
        let hasher = context.hasher.splat::<L>();
        for at in vectors::<L>(lanes) {
            upcoming.fetch(L::COUNT / 8);
            hash_vector(batch, &hasher, lanes, at);
        }
    } else {
        for at in vectors::<L>(lanes) {
            let profile = L::load(&batch.selector, at).shr(Selector::PROFILE_SHIFT);
            let [seed, fields] = L::gather_wide(context.view.profiles(), profile);
            hash_vector(batch, &Hasher::new(seed, fields), lanes, at);
        }
    }
    let by_label = batch.is.labelled & (batch.is.hashed_by_label | batch.is.invalid);
    for lane in each_bit(lanes & (by_label | batch.is.hashed_as_other)) {
        hash_otherwise(batch, context, lane, has(by_label, lane));
    }
}

#[inline(always)]
fn hash_vector<L: Lanes>(batch: &mut Batch, hasher: &Hasher<L>, lanes: u64, at: usize) {
    let (key, ipv6) = (&batch.key, batch.ipv6_keys());
    let (source, destination) = (L::load(&key[SOURCE], at), L::load(&key[DESTINATION], at));
    let (mut ports, protocol) = (
        L::load(&batch.hashed_ports, at),
        L::load(&key[PROTOCOL], at),
    );
    let mut hash = L::load(&batch.hash, at);
    if any::<L>(lanes & !ipv6, at) {
        let new = hasher.ipv4(source, destination, ports, protocol);
        hash = L::select(L::Mask::from_bits(lanes >> at), new, hash);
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
        hash = L::select(L::Mask::from_bits((lanes & ipv6) >> at), new, hash);
    }
    hash.store(&mut batch.hash, at);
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
