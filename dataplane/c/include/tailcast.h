// Produce to and consume from Tailcast streams. This header is for C99 and C++11, and all later versions.
//
// Statuses
//   A function that can fail returns a tailcast_status, and tailcast_error_message then gives the cause and the remedy.
//   No call unwinds into its caller. A null argument is TAILCAST_INVALID_INPUT unless its function allows it, and so is
//   a handle that has been freed or has another type. Every other pointer must be valid for as long as the call lasts.
//
// Ownership
//   A handle that a function gives you is yours, and is null if the function fails. Free it once, with the _free or
//   _close function of its type, and in any order. A _free function accepts null. The library copies what you pass it,
//   and keeps none of your pointers but a warning handler's. What the library lends is read-only, must not be freed,
//   and lasts for as long as its function says.
//
// Threads
//   Any thread may call any function, and threads may share every handle but a consumer, which takes one call at a
//   time. Do not free a handle while another thread uses it or reads what it has lent. The library starts threads of
//   its own, which run the connections. No function may be called from a signal handler.
//
// Forks
//   In a child of a process that has made a client, every call gives TAILCAST_AFTER_FORK. Fork first, or exec.
//
// Timeouts
//   A timeout is in milliseconds. With 0 a call does not wait, and with TAILCAST_FOREVER it waits until it succeeds
//   or an outage has lasted for as long as the client retries.
//
// Versions
//   A program that was built with this header works with every later libtailcast.so.1.

#ifndef TAILCAST_H
#define TAILCAST_H

// This file is generated from the library's source. Do not edit it.

#include <stddef.h>
#include <stdint.h>

// The defaults of a struct of options: tailcast_consumer_options options = TAILCAST_OPTIONS_INIT(tailcast_consumer_options);
#ifdef __cplusplus
#define TAILCAST_OPTIONS_INIT(type) ([] { type defaults{}; defaults.size = sizeof(type); return defaults; }())
#else
#define TAILCAST_OPTIONS_INIT(type) { .size = sizeof(type) }
#endif

// The version of the ABI that this header describes. It is the number in the shared library's name.
#define TAILCAST_ABI_VERSION 1

// As a timeout, waits for as long as it takes.
#define TAILCAST_FOREVER -1

// Starts at the oldest record kept.
#define TAILCAST_START_OLDEST 0

// Starts at the first record that arrives from now on.
#define TAILCAST_START_END 1

// Starts at the sequence `at`.
#define TAILCAST_START_SEQUENCE 2

// Starts at the time `at`, in nanoseconds since 1970.
#define TAILCAST_START_TIME 3

// Starts `at` records before the end.
#define TAILCAST_START_LAST 4

// Reads by the best path that works.
#define TAILCAST_VIA_AUTO 0

// Reads by shared memory, from a node or an agent on this host.
#define TAILCAST_VIA_SHM 1

// Reads from this host's agent.
#define TAILCAST_VIA_AGENT 2

// Reads by RDMA.
#define TAILCAST_VIA_RDMA 3

// Reads by UDP.
#define TAILCAST_VIA_NET 4

// The consumer ends at the heads that it finds when it opens.
#define TAILCAST_NO_FOLLOW 1

// Records that are no longer kept are passed over with a warning.
#define TAILCAST_SKIP_GAPS 2

// After a fork of the stream's history, the consumer goes back with a warning.
#define TAILCAST_REWIND 4

// The consumer never moves to another cluster.
#define TAILCAST_NO_FAILOVER 8

// A member of a group commits only in tailcast_consumer_commit.
#define TAILCAST_MANUAL_COMMIT 16

// The record has no value, which differs from an empty one. If it has a key, it deletes that from tables.
#define TAILCAST_RECORD_NO_VALUE 1

// The record has a `timestamp_ns`.
#define TAILCAST_RECORD_HAS_TIMESTAMP 2

// The record is to be sent to its `shard`, whatever its key.
#define TAILCAST_RECORD_TO_SHARD 4

// How a call has ended. A later release may add statuses, and each of those is a failure.
typedef enum tailcast_status {
    // It has succeeded.
    TAILCAST_OK = 0,
    // A consumer that does not follow has reached its heads.
    TAILCAST_END = 1,
    // The timeout has passed. Nothing is lost, and the call can be made again.
    TAILCAST_TIMED_OUT = 2,
    // The table has no such key.
    TAILCAST_NOT_FOUND = 3,
    // The buffer is too small for the value.
    TAILCAST_TOO_SMALL = 4,
    // An argument is null, freed, of another type, or cannot be accepted.
    TAILCAST_INVALID_INPUT = 5,
    // The cluster does not hold the stream.
    TAILCAST_UNKNOWN_STREAM = 6,
    // No node could be reached for as long as the client retries.
    TAILCAST_UNAVAILABLE = 7,
    // The node declined, for instance because its disk is full.
    TAILCAST_REFUSED = 8,
    // Records that were asked for are no longer kept. See tailcast_error_lost.
    TAILCAST_GAP = 9,
    // Stored bytes fail their checksum.
    TAILCAST_DAMAGED = 10,
    // The credential is missing, is not trusted, or lacks the right.
    TAILCAST_DENIED = 11,
    // Records that had been read are no longer part of the stream. See tailcast_error_lost.
    TAILCAST_FORKED = 12,
    // The process is a fork of one that had made a client.
    TAILCAST_AFTER_FORK = 13,
    // The library has met a bug of its own. Free the handles that the call was given.
    TAILCAST_INTERNAL = 14,
} tailcast_status;

// Where a consumer has got to. It is valid in every cluster, and never changes. Threads may share it.
typedef struct tailcast_checkpoint tailcast_checkpoint;

// A cluster, as seen from this process. Threads may share it.
typedef struct tailcast_client tailcast_client;

// Reads each of its shards in order. Any thread may use it, but only one at a time: a second gets
// TAILCAST_INVALID_INPUT.
typedef struct tailcast_consumer tailcast_consumer;

// The entries of a table at one moment. They never change. Threads may share them.
typedef struct tailcast_entries tailcast_entries;

// Appends records to a stream. Each shard stores them once and in order, through retries and restarts. After a failure
// other than TAILCAST_INVALID_INPUT or TAILCAST_TIMED_OUT it is spent. Threads may share it.
typedef struct tailcast_producer tailcast_producer;

// A record on its way. Threads may share it.
typedef struct tailcast_receipt tailcast_receipt;

// A stream's keys and their newest values, in memory and kept current. Threads may share it.
typedef struct tailcast_table tailcast_table;

// Text in UTF-8 that ends with a zero byte.
typedef const char *tailcast_text;

// Where a checkpoint stands in one shard.
typedef struct tailcast_position {
    tailcast_text stream;
    // The sequence of the next record. After a start at a time or at the end, the first record may be a later one.
    uint64_t sequence;
    uint32_t shard;
} tailcast_position;

// Settings of a client. Begin with TAILCAST_OPTIONS_INIT. A field that is 0 or null has its default.
typedef struct tailcast_client_options {
    // The size of this struct.
    size_t size;
    // The path of a credential file.
    tailcast_text credential;
    // How long to retry through an outage: 30 seconds by default.
    uint64_t retry_for_ms;
    // How long producers gather records before they send them: not at all by default, and a minute at most.
    uint64_t linger_ms;
} tailcast_client_options;

// Where to begin in a shard.
typedef struct tailcast_start {
    // One of TAILCAST_START_*.
    uint32_t kind;
    // A sequence, a time or a count, as the kind says.
    uint64_t at;
} tailcast_start;

// Numbers of shards.
typedef struct tailcast_shards {
    const uint32_t *items;
    size_t count;
} tailcast_shards;

// Settings of a consumer or a table. Begin with TAILCAST_OPTIONS_INIT. A field that is 0 or null has its default.
typedef struct tailcast_consumer_options {
    // The size of this struct.
    size_t size;
    // Where to begin in the shards that no checkpoint or group has a position in.
    struct tailcast_start start;
    // One of TAILCAST_VIA_*.
    uint32_t via;
    // Any of TAILCAST_NO_FOLLOW, TAILCAST_SKIP_GAPS, TAILCAST_REWIND, TAILCAST_NO_FAILOVER and TAILCAST_MANUAL_COMMIT.
    uint32_t flags;
    // The shards to read: all by default. A group chooses them itself.
    struct tailcast_shards shards;
    // A checkpoint to go on after. A group keeps its positions itself.
    const struct tailcast_checkpoint *resume;
    // The name under which the consumer's lag shows in the metrics.
    tailcast_text name;
    // The path of the agent's socket.
    tailcast_text agent_socket;
    // Caps what it reads: by default at 512 MiB a second, not counting shared memory.
    uint64_t max_bytes_per_second;
    // How long after a member has died its shards go to the others: 10 seconds by default, from 1 to 1,800.
    uint64_t session_timeout_ms;
} tailcast_consumer_options;

// Some bytes. `data` may be null only if `size` is 0.
typedef struct tailcast_bytes {
    const void *data;
    size_t size;
} tailcast_bytes;

// A header of a record. A name may repeat.
typedef struct tailcast_header {
    // In UTF-8, of up to 65,535 bytes, with no zero byte at its end.
    struct tailcast_bytes name;
    // Its `data` is null if the value is null, which differs from an empty one.
    struct tailcast_bytes value;
} tailcast_header;

// The headers of a record, in order.
typedef struct tailcast_headers {
    const struct tailcast_header *items;
    size_t count;
} tailcast_headers;

// A record, of up to 32 MiB with its key and headers. To send one, set it to zero and fill in what it needs. A
// producer ignores `stream`, `sequence` and `time_ns`, and also `shard` unless TAILCAST_RECORD_TO_SHARD is set.
typedef struct tailcast_record {
    struct tailcast_bytes value;
    // Its `data` is null if the record has no key.
    struct tailcast_bytes key;
    struct tailcast_headers headers;
    // The name of the record's stream.
    tailcast_text stream;
    // The record's number in its shard, from 0.
    uint64_t sequence;
    // When the source took it, in nanoseconds since 1970.
    uint64_t time_ns;
    // The time that its producer gave it, in the same unit.
    uint64_t timestamp_ns;
    uint32_t shard;
    // Any of TAILCAST_RECORD_*.
    uint32_t flags;
} tailcast_record;

// Consecutive records of one shard, which a consumer has lent.
typedef struct tailcast_batch {
    const struct tailcast_record *records;
    size_t count;
} tailcast_batch;

// Where a durable record lies.
typedef struct tailcast_ack {
    uint64_t sequence;
    uint32_t shard;
} tailcast_ack;

// The records that a consumer cannot have, or must take back.
typedef struct tailcast_lost {
    // The name of their stream.
    const char *stream;
    // The sequence of the first.
    uint64_t first;
    // The sequence after the last.
    uint64_t end;
    // The sequence from which the shard can be read: the end of a gap, or the start of a fork.
    uint64_t resume_at;
    // Their shard.
    uint32_t shard;
} tailcast_lost;

// Memory for the library to fill. `data` may be null only if `capacity` is 0.
typedef struct tailcast_buffer {
    void *data;
    size_t capacity;
} tailcast_buffer;

// A key and its value.
typedef struct tailcast_entry {
    struct tailcast_bytes key;
    struct tailcast_bytes value;
} tailcast_entry;

// Takes a warning, which lasts for the call. It may be called on any thread, and on several at once. It must return
// normally, with no exception or longjmp, and must not call the library.
typedef void (*tailcast_warning_handler)(const char *message, void *context);

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// The version of the ABI that the loaded library has.
uint32_t tailcast_abi_version(void);

// The library's release, such as "0.1.0". The text lasts for ever.
const char *tailcast_version(void);

// Reads the text of a checkpoint, of up to 256 MiB, which a client in any language or the command has written.
enum tailcast_status tailcast_checkpoint_parse(tailcast_text text, struct tailcast_checkpoint **checkpoint);

// Lends the checkpoint's text until the checkpoint is freed. Store it together with the effects of its records.
enum tailcast_status tailcast_checkpoint_text(const struct tailcast_checkpoint *checkpoint, tailcast_text *text);

// Lends the checkpoint's positions, by stream and then by shard, until the checkpoint is freed.
enum tailcast_status tailcast_checkpoint_positions(const struct tailcast_checkpoint *checkpoint,
                                                   const struct tailcast_position **positions,
                                                   size_t *count);

// Frees a checkpoint.
enum tailcast_status tailcast_checkpoint_free(struct tailcast_checkpoint *checkpoint);

// Makes a client of the nodes at `servers`, which is HOST:PORT, or several with commas between them. Nothing is
// contacted yet. `options` may be null.
enum tailcast_status tailcast_client_new(tailcast_text servers,
                                         const struct tailcast_client_options *options,
                                         struct tailcast_client **client);

// Frees a client. What it has opened goes on working.
enum tailcast_status tailcast_client_free(struct tailcast_client *client);

// Opens a consumer of `streams`, which is a name, or several with commas between them. `options` may be null.
enum tailcast_status tailcast_consumer_open(const struct tailcast_client *client,
                                            tailcast_text streams,
                                            const struct tailcast_consumer_options *options,
                                            struct tailcast_consumer **consumer);

// Joins a group, whose name has 1 to 1,000 bytes, and returns once the consumer has its share of the shards. The
// cluster keeps the group's positions. A batch counts as dealt with once the next is asked for.
enum tailcast_status tailcast_consumer_join(const struct tailcast_client *client,
                                            tailcast_text group,
                                            tailcast_text streams,
                                            const struct tailcast_consumer_options *options,
                                            struct tailcast_consumer **consumer);

// Waits for a record, and lends it with those after it that have been read already, from 1 to `most` in all. The batch
// and all that it points to stay as they are until the consumer's next batch, seek, close or free, even if a node dies.
// After any status but TAILCAST_OK the batch is empty.
enum tailcast_status tailcast_consumer_next_batch(struct tailcast_consumer *consumer,
                                                  size_t most,
                                                  int64_t timeout_ms,
                                                  struct tailcast_batch *batch);

// Goes to `start` in each of the consumer's shards. After a failure it is where it was. Not for a member of a group.
enum tailcast_status tailcast_consumer_seek(struct tailcast_consumer *consumer, struct tailcast_start start);

// The same for one shard. The consumer keeps its place in the others.
enum tailcast_status tailcast_consumer_seek_shard(struct tailcast_consumer *consumer,
                                                  tailcast_text stream,
                                                  uint32_t shard,
                                                  struct tailcast_start start);

// Makes a checkpoint of the place after the last batch, which you must free. Not for a member of a group.
enum tailcast_status tailcast_consumer_checkpoint(const struct tailcast_consumer *consumer,
                                                  struct tailcast_checkpoint **checkpoint);

// Says which path the consumer reads by, as one of TAILCAST_VIA_*. Not for a member of a group.
enum tailcast_status tailcast_consumer_via(const struct tailcast_consumer *consumer, uint32_t *via);

// Makes a member's positions after its last batch durable. It gives TAILCAST_REFUSED if the group has passed the shards
// on meanwhile, and the member can then go on reading.
enum tailcast_status tailcast_consumer_commit(struct tailcast_consumer *consumer);

// Frees a consumer, whatever the status. A member first commits its last batch, unless it commits by hand, and leaves.
enum tailcast_status tailcast_consumer_close(struct tailcast_consumer *consumer);

// Frees a consumer. A member leaves with no commit, so the records since its last one are read again.
enum tailcast_status tailcast_consumer_free(struct tailcast_consumer *consumer);

// Opens a producer. The client's cluster must be the stream's source.
enum tailcast_status tailcast_producer_open(const struct tailcast_client *client,
                                            tailcast_text stream,
                                            struct tailcast_producer **producer);

// Copies a record and queues it. It waits only while 64 MiB are not yet durable. Records without a key or a shard go
// to the shards in turn. If `receipt` is not null, it gets a handle that you must free.
enum tailcast_status tailcast_producer_send(struct tailcast_producer *producer,
                                            const struct tailcast_record *record,
                                            struct tailcast_receipt **receipt);

// Waits until every record sent so far is durable.
enum tailcast_status tailcast_producer_flush(struct tailcast_producer *producer, int64_t timeout_ms);

// Flushes, and frees the producer whether that succeeds or not.
enum tailcast_status tailcast_producer_close(struct tailcast_producer *producer);

// Frees a producer at once. Its records stay on their way for as long as the process lives.
enum tailcast_status tailcast_producer_free(struct tailcast_producer *producer);

// Waits until the record is durable, and says where it lies.
enum tailcast_status tailcast_receipt_wait(const struct tailcast_receipt *receipt,
                                           int64_t timeout_ms,
                                           struct tailcast_ack *ack);

// Frees a receipt. Its record stays on its way.
enum tailcast_status tailcast_receipt_free(struct tailcast_receipt *receipt);

// The cause and the remedy of this thread's last status other than TAILCAST_OK. It is never null, and lasts until the
// thread's next such status.
const char *tailcast_error_message(void);

// The records that this thread's last TAILCAST_GAP or TAILCAST_FORKED is about, or null if its last failure names
// none. They last as long as the message.
const struct tailcast_lost *tailcast_error_lost(void);

// Loads a table, and returns once it has all that the cluster has. `options` may be null, and their start does not count.
enum tailcast_status tailcast_table_open(const struct tailcast_client *client,
                                         tailcast_text stream,
                                         const struct tailcast_consumer_options *options,
                                         struct tailcast_table **table);

// Copies the key's value to `buffer`, and sets `size` to its size. It gives TAILCAST_NOT_FOUND if there is none. With
// TAILCAST_TOO_SMALL it sets only the size.
enum tailcast_status tailcast_table_get(const struct tailcast_table *table,
                                        struct tailcast_bytes key,
                                        struct tailcast_buffer buffer,
                                        size_t *size);

// Waits until the table reflects the record with this shard and sequence, such as one that was just acknowledged.
enum tailcast_status tailcast_table_reach(const struct tailcast_table *table,
                                          uint32_t shard,
                                          uint64_t sequence,
                                          int64_t timeout_ms);

// Fails once the table has stopped following its stream, as after a long outage. It keeps its last state.
enum tailcast_status tailcast_table_check(const struct tailcast_table *table);

// Lists the table as it is now, in no order. `items` and `count` describe the list until you free `entries`.
enum tailcast_status tailcast_table_list(const struct tailcast_table *table,
                                         struct tailcast_entries **entries,
                                         const struct tailcast_entry **items,
                                         size_t *count);

// Frees a list of entries.
enum tailcast_status tailcast_entries_free(struct tailcast_entries *entries);

// Frees a table. Its lists of entries stay valid.
enum tailcast_status tailcast_table_free(struct tailcast_table *table);

// Sends the process's warnings, such as those of a retry or a skipped gap, to `handler`. With null they go to standard
// error, as they do at first. Once this returns, the former handler is not running and is not called again.
enum tailcast_status tailcast_set_warning_handler(tailcast_warning_handler handler, void *context);

#ifdef __cplusplus
} // extern "C"
#endif // __cplusplus

#endif /* TAILCAST_H */
