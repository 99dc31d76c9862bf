// Records on their way from a producer to a consumer.

#include "harness.h"

#include <pthread.h>

static const uint32_t PATHS[] = {TAILCAST_VIA_SHM, TAILCAST_VIA_NET};

static void records_cross_two_clusters_by_both_paths(void) {
    command("stream create across --to b");
    produce_numbers("across", 0, 1000);
    for (size_t path = 0; path < 2; path++) {
        tailcast_consumer_options options = options_with(PATHS[path], 0);
        tailcast_consumer *consumer;
        tailcast_batch batch;
        uint32_t via;
        OK(tailcast_consumer_open(copy, "across", &options, &consumer));
        expect_numbers(consumer, 0, 1000);
        OK(tailcast_consumer_via(consumer, &via));
        CHECK(via == PATHS[path]);
        FAILS(tailcast_consumer_next_batch(consumer, 1, 0, &batch), TAILCAST_TIMED_OUT, "no record");
        CHECK(batch.count == 0);
        OK(tailcast_consumer_close(consumer));
    }
}

static void a_record_keeps_all_its_parts(void) {
    command("stream create parts --shards 3");
    const tailcast_header headers[] = {{bytes_of("trace"), bytes_of("4bf9")}, {bytes_of("null"), {NULL, 0}}};
    const tailcast_record sent[] = {
        {.value = bytes_of("paid"), .key = bytes_of("order"), .headers = {headers, 2}, .timestamp_ns = 17, .shard = 2,
         .flags = TAILCAST_RECORD_TO_SHARD | TAILCAST_RECORD_HAS_TIMESTAMP},
        {.shard = 2, .flags = TAILCAST_RECORD_TO_SHARD},
        {.key = bytes_of(""), .headers = {&headers[1], 1}, .shard = 2,
         .flags = TAILCAST_RECORD_TO_SHARD | TAILCAST_RECORD_NO_VALUE},
    };
    tailcast_producer *producer;
    OK(tailcast_producer_open(source, "parts", &producer));
    for (size_t index = 0; index < 3; index++) OK(tailcast_producer_send(producer, &sent[index], NULL));
    OK(tailcast_producer_close(producer));

    tailcast_consumer_options options = options_with(TAILCAST_VIA_AUTO, TAILCAST_NO_FOLLOW);
    tailcast_consumer *consumer;
    tailcast_batch batch;
    OK(tailcast_consumer_open(source, "parts", &options, &consumer));
    for (uint64_t sequence = 0; sequence < 3;) {
        OK(tailcast_consumer_next_batch(consumer, 10, TAILCAST_FOREVER, &batch));
        for (const tailcast_record *got = batch.records; got < batch.records + batch.count; got++, sequence++) {
            const tailcast_record *expected = &sent[sequence];
            CHECK(strcmp(got->stream, "parts") == 0 && got->shard == 2 && got->sequence == sequence && got->time_ns > 0);
            CHECK((got->flags | TAILCAST_RECORD_TO_SHARD) == expected->flags);
            CHECK(got->timestamp_ns == expected->timestamp_ns && equals(got->value, sequence == 0 ? "paid" : ""));
            CHECK(expected->key.data == NULL ? got->key.data == NULL : equals(got->key, expected->key.data));
            CHECK(got->headers.count == expected->headers.count);
            for (size_t index = 0; index < got->headers.count; index++) {
                tailcast_header header = got->headers.items[index], wanted = expected->headers.items[index];
                CHECK(equals(header.name, wanted.name.data));
                CHECK(wanted.value.data == NULL ? header.value.data == NULL : equals(header.value, wanted.value.data));
            }
        }
    }
    CHECK(tailcast_consumer_next_batch(consumer, 10, TAILCAST_FOREVER, &batch) == TAILCAST_END);
    OK(tailcast_consumer_free(consumer));
}

static void producers_and_consumers_ride_out_a_restart(void) {
    command("stream create restart");
    tailcast_producer *producer;
    tailcast_consumer *consumers[2];
    tailcast_batch lent[2];
    OK(tailcast_producer_open(source, "restart", &producer));
    send_numbers(producer, 0, 100);
    OK(tailcast_producer_flush(producer, WAIT_MS));
    for (size_t path = 0; path < 2; path++) {
        tailcast_consumer_options options = options_with(PATHS[path], 0);
        OK(tailcast_consumer_open(source, "restart", &options, &consumers[path]));
        OK(tailcast_consumer_next_batch(consumers[path], 1, WAIT_MS, &lent[path]));
    }

    lab("kill", "a1");
    send_numbers(producer, 100, 200);
    FAILS(tailcast_producer_flush(producer, 10), TAILCAST_TIMED_OUT, "durable");
    lab("start", "a1");

    OK(tailcast_producer_close(producer));
    for (size_t path = 0; path < 2; path++) {
        CHECK(lent[path].records[0].value.size == 100 && ((const char *)lent[path].records[0].value.data)[99] == '0');
        expect_numbers(consumers[path], 1, 200);
        OK(tailcast_consumer_free(consumers[path]));
    }
}

static void *send_fifty(void *producer) {
    send_numbers(producer, 0, 50);
    return NULL;
}

static void threads_share_a_producer(void) {
    command("stream create shared");
    tailcast_producer *producer;
    pthread_t threads[4];
    OK(tailcast_producer_open(source, "shared", &producer));
    for (size_t index = 0; index < 4; index++) CHECK(pthread_create(&threads[index], NULL, send_fifty, producer) == 0);
    for (size_t index = 0; index < 4; index++) CHECK(pthread_join(threads[index], NULL) == 0);

    tailcast_receipt *receipt;
    tailcast_ack ack;
    OK(tailcast_producer_send(producer, &(tailcast_record){.value = bytes_of("last")}, &receipt));
    OK(tailcast_producer_free(producer));
    OK(tailcast_receipt_wait(receipt, WAIT_MS, &ack));
    CHECK(ack.shard == 0 && ack.sequence == 200);
    OK(tailcast_receipt_free(receipt));
}

static void note_skip(const char *message, void *count) { *(int *)count += strstr(message, "skipped") != NULL; }

static void a_gap_names_its_records_or_is_skipped_with_a_warning(void) {
    command("stream create gap --roll-bytes 1 --retain-bytes 1");
    for (unsigned number = 0; number < 4; number++) produce_numbers("gap", number, number + 1);
    tailcast_consumer_options options = options_with(TAILCAST_VIA_AUTO, 0);
    options.start.kind = TAILCAST_START_SEQUENCE;
    tailcast_consumer *consumer;
    tailcast_status status;
    while ((status = tailcast_consumer_open(source, "gap", &options, &consumer)) == TAILCAST_OK) {
        OK(tailcast_consumer_free(consumer));
    }
    const tailcast_lost *lost = tailcast_error_lost();
    CHECK(status == TAILCAST_GAP && consumer == NULL && strstr(tailcast_error_message(), "--") == NULL);
    CHECK(strcmp(lost->stream, "gap") == 0 && lost->shard == 0 && lost->first == 0);
    CHECK(lost->end > 0 && lost->resume_at == lost->end);

    int warnings = 0;
    options.flags = TAILCAST_SKIP_GAPS;
    OK(tailcast_set_warning_handler(note_skip, &warnings));
    OK(tailcast_consumer_open(source, "gap", &options, &consumer));
    OK(tailcast_set_warning_handler(NULL, NULL));
    CHECK(warnings == 1);
    OK(tailcast_consumer_free(consumer));
}

const test READING_TESTS[] = {
    TEST(records_cross_two_clusters_by_both_paths),
    TEST(a_record_keeps_all_its_parts),
    TEST(producers_and_consumers_ride_out_a_restart),
    TEST(threads_share_a_producer),
    TEST(a_gap_names_its_records_or_is_skipped_with_a_warning),
    {NULL, NULL},
};
