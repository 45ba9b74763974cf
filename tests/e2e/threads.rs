//! The number of tests that run at once.
//!
//! These tests spend a third of their time waiting for clocks and servers, so the harness's one thread for each core
//! leaves cores idle. It can be told another number only by a variable, which has to be set before it starts.

const VARIABLE: &str = "RUST_TEST_THREADS";

// SAFETY: the loader calls each function of this section once, before `main`, and this one needs no arguments.
#[used]
#[unsafe(link_section = ".init_array")]
static BEFORE_MAIN: extern "C" fn() = ask_for_two_threads_on_each_core;

extern "C" fn ask_for_two_threads_on_each_core() {
    // The slow tests keep the cores busy, and some take a gigabyte each.
    if std::env::var_os(VARIABLE).is_none() && !crate::support::tests_all() {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        // SAFETY: there is no other thread yet that could read the environment.
        unsafe { std::env::set_var(VARIABLE, (2 * cores).to_string()) };
    }
}
