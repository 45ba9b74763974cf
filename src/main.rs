/// Analysis makes millions of small values on several threads, which this serves in less time and less memory.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    tenon::main()
}
