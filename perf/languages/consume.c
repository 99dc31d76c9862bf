// The C side of `perf/run languages`: reads a stream in batches, compares every byte, and prints the nanoseconds.
// It does what `read_batches` in perf/src/languages.rs does.

#define _POSIX_C_SOURCE 200809L

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <tailcast.h>
#include <time.h>

static void require(int holds, const char *otherwise) {
    if (!holds) {
        fprintf(stderr, "consume: %s %s\n", otherwise, tailcast_error_message());
        exit(1);
    }
}

static int64_t now_ns(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (int64_t)now.tv_sec * 1000000000 + now.tv_nsec;
}

int main(int argc, char **argv) {
    require(argc == 5, "usage: consume SERVER STREAM RECORD_BYTES RECORDS");
    const size_t size = strtoul(argv[3], NULL, 10);
    const uint64_t records = strtoull(argv[4], NULL, 10);
    unsigned char *expected = malloc(size);
    if (expected == NULL) return 1;
    for (size_t index = 0; index < size; index++) expected[index] = (unsigned char)(index % 251);

    tailcast_consumer_options options = TAILCAST_OPTIONS_INIT(tailcast_consumer_options);
    options.via = TAILCAST_VIA_SHM;
    tailcast_client *client;
    tailcast_consumer *consumer;
    require(tailcast_client_new(argv[1], NULL, &client) == TAILCAST_OK, "no client:");
    require(tailcast_consumer_open(client, argv[2], &options, &consumer) == TAILCAST_OK, "no consumer:");

    const int64_t began = now_ns();
    for (uint64_t next = 0; next < records;) {
        tailcast_batch batch;
        require(tailcast_consumer_next_batch(consumer, 256, TAILCAST_FOREVER, &batch) == TAILCAST_OK, "no batch:");
        for (size_t index = 0; index < batch.count; index++, next++) {
            const tailcast_record *record = &batch.records[index];
            require(record->sequence == next && record->value.size == size && memcmp(record->value.data, expected, size) == 0,
                    "a record is wrong");
        }
    }
    printf("%" PRId64 "\n", now_ns() - began);
    tailcast_consumer_free(consumer);
    tailcast_client_free(client);
    free(expected);
    return 0;
}
