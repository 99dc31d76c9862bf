//! The library's advice, in the flags of the command line.

use tailcast_client::internal::Remedy;

pub fn words(remedy: Remedy<'_>) -> String {
    match remedy {
        Remedy::SkipGaps => "skip gaps (--skip-gaps)".into(),
        Remedy::Rewind { shard, sequence } => {
            format!("rewind (--rewind), or start with no checkpoint at `--shard {shard} --from {sequence}`")
        }
        Remedy::StartAtTime { seconds } => format!("write it as --from @{seconds}"),
        Remedy::RequireCopies => "use `--min-copies`".into(),
        Remedy::ReadByNetwork => "read by the network (--via net)".into(),
        Remedy::ReadByAnyPath => "read by another path (--via auto)".into(),
        Remedy::SnapshotWithGaps { stream } => format!("run `tailcast snapshot create {stream} --skip-gaps`"),
        Remedy::ListFiles { stream } => format!("see `tailcast tail {stream} --list`"),
        Remedy::ForceSnapshot => "use `tailcast snapshot create` or `publish` with --force".into(),
        Remedy::ForceEmptySnapshot => "use `tailcast snapshot publish` with --force".into(),
    }
}
