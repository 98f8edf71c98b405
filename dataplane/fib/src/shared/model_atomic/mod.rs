//! The shared arrays' atomics in this crate's unit tests: plain words, but loom's during a race.
//!
//! Loom's atomics cannot live in zeroed memory, and must exist before the threads part. So a race
//! makes a stock of them, and binds one to each word that it touches. It holds the difference
//! (XOR) from the plain word, which keeps its value from before the race.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::panic::Location;
use std::rc::Rc;
use std::sync::atomic as plain;
pub use std::sync::atomic::Ordering;
use std::sync::atomic::Ordering::Relaxed;

use loom::sync::atomic::AtomicU64 as Difference;

pub mod weakening;

use weakening::{Access, Weakening};

const STOCK: usize = 96;

struct Race {
    stock: Vec<Difference>,
    /// By address, a position in the stock.
    bound: RefCell<HashMap<usize, usize>>,
    /// Loom never switches threads at a fence, so each fence first stores here.
    before_fence: Difference,
    weakening: Option<Weakening>,
}

thread_local! {
    /// All threads of a model take turns on the thread of its test.
    static RACE: RefCell<Option<Rc<Race>>> = const { RefCell::new(None) };
    /// Far cheaper to read, and making the tables takes half a million loads.
    static IS_RACING: Cell<bool> = const { Cell::new(false) };
}

pub fn begin_race(weakening: Option<Weakening>) {
    IS_RACING.set(true);
    RACE.set(Some(Rc::new(Race {
        stock: (0..STOCK).map(|_| Difference::new(0)).collect(),
        bound: RefCell::default(),
        before_fence: Difference::new(0),
        weakening,
    })));
}

pub fn end_race() {
    IS_RACING.set(false);
    RACE.take();
}

/// Loom cannot switch threads while one unwinds.
#[inline(always)]
fn race() -> Option<Rc<Race>> {
    match IS_RACING.get() && !std::thread::panicking() {
        true => RACE.with_borrow(Option::clone),
        false => None,
    }
}

impl Race {
    fn difference<T>(&self, word: &T) -> &Difference {
        let mut bound = self.bound.borrow_mut();
        let next = bound.len();
        &self.stock[*bound.entry(std::ptr::from_ref(word).addr()).or_insert(next)]
    }

    #[track_caller]
    fn order(&self, access: Access, asked: Ordering) -> Ordering {
        match &self.weakening {
            Some(weakening) if weakening.covers(access, Location::caller()) => Relaxed,
            _ => asked,
        }
    }
}

#[track_caller]
pub fn fence(order: Ordering) {
    let Some(race) = race() else {
        return plain::fence(order);
    };
    if race.order(Access::Fence, order) != Relaxed {
        race.before_fence.store(0, Relaxed);
        loom::sync::atomic::fence(order);
    }
}

macro_rules! atomic {
    ($name:ident, $number:ty, $update:ident, $operation:expr) => {
        #[derive(Default)]
        #[repr(transparent)]
        pub struct $name(plain::$name);

        impl $name {
            #[track_caller]
            pub fn load(&self, order: Ordering) -> $number {
                let Some(race) = race() else {
                    return self.0.load(order);
                };
                self.value(race.difference(self).load(race.order(Access::Load, order)))
            }

            #[track_caller]
            pub fn store(&self, value: $number, order: Ordering) {
                let Some(race) = race() else {
                    return self.0.store(value, order);
                };
                let order = race.order(Access::Store, order);
                race.difference(self).store(self.difference(value), order);
            }

            #[track_caller]
            pub fn $update(&self, operand: $number, order: Ordering) -> $number {
                let Some(race) = race() else {
                    return self.0.$update(operand, order);
                };
                let order = race.order(Access::Store, order);
                let update = |old| Some(self.difference($operation(self.value(old), operand)));
                let old = race.difference(self).fetch_update(order, Relaxed, update);
                self.value(old.expect("the update never declines"))
            }

            fn value(&self, difference: u64) -> $number {
                self.0.load(Relaxed) ^ difference as $number
            }

            fn difference(&self, value: $number) -> u64 {
                (self.0.load(Relaxed) ^ value).into()
            }
        }
    };
}

atomic!(AtomicU32, u32, fetch_max, u32::max);
atomic!(AtomicU64, u64, fetch_add, u64::wrapping_add);

impl AtomicU64 {
    pub fn new(value: u64) -> Self {
        Self(value.into())
    }

    #[track_caller]
    pub fn compare_exchange(
        &self,
        old: u64,
        new: u64,
        success: Ordering,
        failure: Ordering,
    ) -> Result<u64, u64> {
        let Some(race) = race() else {
            return self.0.compare_exchange(old, new, success, failure);
        };
        let (old, new) = (self.difference(old), self.difference(new));
        let (success, failure) = (
            race.order(Access::Store, success),
            race.order(Access::Load, failure),
        );
        let swapped = (race.difference(self)).compare_exchange(old, new, success, failure);
        (swapped.map(|it| self.value(it))).map_err(|it| self.value(it))
    }
}
