//! What a consumer has read, and how.

macro_rules! stats {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        /// What each path has served to a consumer. Bytes include framing. It serializes as an object of numbers.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
        #[non_exhaustive]
        pub struct ReadStats {
            $($(#[$doc])* pub $name: u64,)*
        }

        impl ReadStats {
            pub(crate) fn plus(self, other: Self) -> Self {
                Self { $($name: self.$name + other.$name,)* }
            }
        }
    };
}

stats! {
    /// From a node's mapped cache.
    shared_memory_bytes,
    /// From the agent's mapped cache.
    agent_bytes,
    /// From the cache, by RDMA.
    rdma_bytes,
    /// From the cache, by software RMA.
    network_bytes,
    /// By range reads, after a miss.
    durable_bytes,
    /// The number of those range reads.
    durable_reads,
    /// Reads that went to a second replica because the first was slow.
    hedged_reads,
    /// Reads that went to the other replicas because the first lacked bytes.
    consistent_reads,
    /// Times that the files were ahead of the cache, and the consumer waited for it.
    cache_lag_waits,
    /// Records that were no longer kept, and that the consumer was told to skip.
    skipped_records,
    /// RDMA reads that found their slot torn or recycled.
    slot_retries,
    /// Times that an overloaded node asked the consumer to come back later.
    busy_answers,
    /// Of the bytes above, those that were used where they lay in shared memory, with no copy.
    lent_bytes,
    /// Of the bytes above, those that another consumer of this process had fetched and checked already.
    reused_bytes,
}
