//! Runs a model under loom, and compares its outcomes with those allowed.

use std::collections::BTreeSet;
use std::fmt::Debug;
use std::panic::{self, AssertUnwindSafe};
use std::sync::{Arc, Mutex};

use crate::shared::model_atomic::weakening::{Access, Weakening};
use crate::shared::model_atomic::{begin_race, end_race};
use crate::{Fib, View};

/// Loom's own stacks are too small for the writer.
const STACK: usize = 1 << 17;

/// One execution of a model.
#[derive(Clone)]
pub struct Execution {
    weakening: Option<Weakening>,
    /// Loom remembers only the last access to a word, so a thread that loads and then stores hides
    /// the other's load from it. Starting with each thread in turn reaches those orders too.
    worker_starts: bool,
    /// How often a thread that could go on may be made to wait for the other.
    preemptions: Option<usize>,
}

pub trait Outcome: Clone + Debug + Ord + Send + Sync + 'static {}

impl<T: Clone + Debug + Ord + Send + Sync + 'static> Outcome for T {}

/// What went wrong in an execution.
struct Violation(String);

fn spawn<T: Send + 'static>(
    body: impl FnOnce() -> T + Send + 'static,
) -> loom::thread::JoinHandle<std::thread::Result<T>> {
    let thread = loom::thread::Builder::new().stack_size(STACK);
    (thread.spawn(|| panic::catch_unwind(AssertUnwindSafe(body)))).unwrap()
}

impl Execution {
    /// Runs `write` against one burst of a worker, and returns what that read.
    pub fn race<T: Send + 'static>(
        self,
        fib: &mut Fib,
        write: impl FnOnce(&mut Fib),
        read: impl FnOnce(&View) -> T + Send + 'static,
    ) -> T {
        let mut reader = fib.reader().unwrap();
        begin_race(self.weakening);
        let worker = spawn(move || read(&reader.enter()));
        if self.worker_starts {
            loom::thread::yield_now();
        }
        write(fib);
        let read = worker.join().unwrap();
        read.unwrap_or_else(|cause| panic::resume_unwind(cause))
    }
}

/// The outcomes of all executions, or the first that is not allowed.
fn explore<T: Outcome>(
    model: fn(Execution) -> T,
    allowed: &[T],
    weakening: Option<Weakening>,
    preemptions: Option<usize>,
) -> Result<BTreeSet<T>, String> {
    let from = |worker_starts| {
        let weakening = weakening.clone();
        explore_from(
            Execution {
                weakening,
                worker_starts,
                preemptions,
            },
            model,
            allowed,
        )
    };
    Ok(&from(false)? | &from(true)?)
}

fn explore_from<T: Outcome>(
    start: Execution,
    model: fn(Execution) -> T,
    allowed: &[T],
) -> Result<BTreeSet<T>, String> {
    let seen = Arc::new(Mutex::new(BTreeSet::new()));
    let (outcomes, allowed) = (Arc::clone(&seen), allowed.to_vec());
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = start.preemptions;
    let execute = move || {
        let execution = start.clone();
        let outcome = spawn(move || model(execution)).join().unwrap();
        end_race();
        let violation = match outcome {
            Ok(outcome) if allowed.contains(&outcome) => {
                outcomes.lock().unwrap().insert(outcome);
                return;
            }
            Ok(outcome) => format!("{outcome:?}"),
            Err(_) => "a panic".into(),
        };
        panic::resume_unwind(Box::new(Violation(violation)));
    };
    match panic::catch_unwind(AssertUnwindSafe(|| builder.check(execute))) {
        Ok(()) => Ok(seen.lock().unwrap().clone()),
        Err(cause) => match cause.downcast::<Violation>() {
            Ok(violation) => Err(violation.0),
            Err(of_loom) => panic::resume_unwind(of_loom),
        },
    }
}

/// Requires exactly these outcomes, and some other without each of the orderings that it `needs`.
#[track_caller]
pub fn check<T: Outcome>(
    model: fn(Execution) -> T,
    outcomes: &[T],
    needs: &[(&'static str, &str, Access)],
) {
    let expected = outcomes.iter().cloned().collect();
    assert_eq!(explore(model, outcomes, None, None), Ok(expected));
    let goes_unnoticed = |&&ordering: &&_| {
        let result = explore(model, outcomes, Some(Weakening::new(ordering)), None);
        println!("without {ordering:?}: {result:?}");
        result.is_ok()
    };
    let unnoticed: Vec<_> = needs.iter().filter(goes_unnoticed).collect();
    assert!(unnoticed.is_empty(), "it passes without {unnoticed:?}");
}

/// Requires exactly these outcomes, from the orders that have at most two preemptions.
#[track_caller]
pub fn check_bounded<T: Outcome>(model: fn(Execution) -> T, outcomes: &[T]) {
    let expected = outcomes.iter().cloned().collect();
    assert_eq!(explore(model, outcomes, None, Some(2)), Ok(expected));
}
