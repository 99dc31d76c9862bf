// Produces one record, and reads the stream up to that record. It may read in another cluster, and by a chosen path.
//
//     tailcast stream create greetings
//     cc hello.c $(pkg-config --cflags --libs tailcast) -o hello
//     ./hello 127.0.0.1:7400 greetings [READ_SERVER [shm|net]]

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <tailcast.h>

// In the order of TAILCAST_VIA_*.
static const char *const PATHS[] = {"auto", "shm", "agent", "rdma", "net"};

static void check(tailcast_status status) {
    if (status != TAILCAST_OK) {
        fprintf(stderr, "hello: %s\n", tailcast_error_message());
        exit(1);
    }
}

static tailcast_ack produce(const char *server, const char *stream) {
    tailcast_client *client;
    tailcast_producer *producer;
    check(tailcast_client_new(server, NULL, &client));
    check(tailcast_producer_open(client, stream, &producer));

    tailcast_record record;
    memset(&record, 0, sizeof record);
    record.value.data = "hello";
    record.value.size = 5;
    tailcast_receipt *receipt;
    tailcast_ack ack;
    check(tailcast_producer_send(producer, &record, &receipt));
    check(tailcast_receipt_wait(receipt, TAILCAST_FOREVER, &ack));

    tailcast_receipt_free(receipt);
    check(tailcast_producer_close(producer));
    tailcast_client_free(client);
    return ack;
}

static void consume(const char *server, const char *stream, uint32_t via, tailcast_ack last) {
    tailcast_consumer_options options = TAILCAST_OPTIONS_INIT(tailcast_consumer_options);
    options.via = via;
    tailcast_client *client;
    tailcast_consumer *consumer;
    check(tailcast_client_new(server, NULL, &client));
    check(tailcast_consumer_open(client, stream, &options, &consumer));
    check(tailcast_consumer_via(consumer, &via));

    for (int is_done = 0; !is_done;) {
        // The records are lent until the next call. By shared memory they lie in the node's cache itself.
        tailcast_batch batch;
        check(tailcast_consumer_next_batch(consumer, 256, TAILCAST_FOREVER, &batch));
        for (size_t index = 0; index < batch.count; index++) {
            const tailcast_record *record = &batch.records[index];
            printf("by %s, shard %" PRIu32 ", record %" PRIu64 ": %.*s\n", PATHS[via], record->shard, record->sequence,
                   (int)record->value.size, (const char *)record->value.data);
            is_done |= record->shard == last.shard && record->sequence == last.sequence;
        }
    }
    tailcast_consumer_free(consumer);
    tailcast_client_free(client);
}

int main(int argc, char **argv) {
    uint32_t via = TAILCAST_VIA_AUTO;
    while (argc > 4 && via <= TAILCAST_VIA_NET && strcmp(argv[4], PATHS[via]) != 0) via++;
    if (argc < 3 || argc > 5 || via > TAILCAST_VIA_NET) {
        fprintf(stderr, "usage: hello SERVER STREAM [READ_SERVER [auto|shm|agent|rdma|net]]\n");
        return 2;
    }
    consume(argv[argc > 3 ? 3 : 1], argv[2], via, produce(argv[1], argv[2]));
    return 0;
}
