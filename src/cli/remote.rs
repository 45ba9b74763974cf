//! The options for remote execution and the shared cache.

#[derive(clap::Args, Clone, Debug, Default)]
#[command(next_help_heading = "Remote execution")]
pub struct RemoteArgs {
    /// Accepted for justbuild's sake: tenon always speaks the standard protocol
    #[arg(long)]
    compatible: bool,
}
