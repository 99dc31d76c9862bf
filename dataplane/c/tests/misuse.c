// A mistake of the caller is an error, and the layout that programs were built with stays.

#include "harness.h"

#include <pthread.h>
#include <sched.h>
#include <sys/wait.h>
#include <unistd.h>

#define INVALID(call, words) FAILS(call, TAILCAST_INVALID_INPUT, words)

static void every_function_refuses_null(void) {
    tailcast_client *client;
    tailcast_producer *producer;
    tailcast_consumer *consumer;
    tailcast_checkpoint *checkpoint;
    tailcast_table *table;
    tailcast_entries *entries;
    tailcast_batch batch;
    tailcast_ack ack;
    const tailcast_start start = {0, 0};
    size_t size;
    INVALID(tailcast_client_new(NULL, NULL, &client), "null");
    INVALID(tailcast_client_new("127.0.0.1:7400", NULL, NULL), "null");
    INVALID(tailcast_producer_open(NULL, "s", &producer), "client is null");
    INVALID(tailcast_producer_open(source, NULL, &producer), "stream is null");
    INVALID(tailcast_producer_send(NULL, NULL, NULL), "null");
    INVALID(tailcast_producer_flush(NULL, 0), "null");
    INVALID(tailcast_producer_close(NULL), "null");
    INVALID(tailcast_receipt_wait(NULL, 0, &ack), "null");
    INVALID(tailcast_consumer_open(source, NULL, NULL, &consumer), "null");
    INVALID(tailcast_consumer_join(source, NULL, "s", NULL, &consumer), "null");
    INVALID(tailcast_consumer_next_batch(NULL, 1, 0, &batch), "null");
    INVALID(tailcast_consumer_next_batch(NULL, 1, 0, NULL), "null");
    INVALID(tailcast_consumer_seek(NULL, start), "null");
    INVALID(tailcast_consumer_seek_shard(NULL, NULL, 0, start), "null");
    INVALID(tailcast_consumer_checkpoint(NULL, &checkpoint), "null");
    INVALID(tailcast_consumer_via(NULL, NULL), "null");
    INVALID(tailcast_consumer_commit(NULL), "null");
    INVALID(tailcast_consumer_close(NULL), "null");
    INVALID(tailcast_checkpoint_parse(NULL, &checkpoint), "null");
    INVALID(tailcast_checkpoint_text(NULL, NULL), "null");
    INVALID(tailcast_checkpoint_positions(NULL, NULL, NULL), "null");
    INVALID(tailcast_table_open(source, NULL, NULL, &table), "null");
    INVALID(tailcast_table_get(NULL, bytes_of("key"), (tailcast_buffer){NULL, 0}, &size), "null");
    INVALID(tailcast_table_reach(NULL, 0, 0, 0), "null");
    INVALID(tailcast_table_check(NULL), "null");
    INVALID(tailcast_table_list(NULL, &entries, NULL, NULL), "null");
    CHECK(!client && !producer && !consumer && !checkpoint && !table && !entries && !tailcast_error_lost());
    OK(tailcast_client_free(NULL));
    OK(tailcast_consumer_free(NULL));
}

static void wrong_arguments_are_refused_and_leave_the_handles_usable(void) {
    command("stream create wrong");
    tailcast_producer *producer;
    tailcast_consumer *consumer;
    tailcast_checkpoint *checkpoint;
    tailcast_batch batch;
    FAILS(tailcast_producer_open(source, "absent", &producer), TAILCAST_UNKNOWN_STREAM, "absent");
    INVALID(tailcast_producer_open(source, "\xff", &producer), "UTF-8");
    FAILS(tailcast_checkpoint_parse("{}", &checkpoint), TAILCAST_DAMAGED, "no checkpoint");

    tailcast_consumer_options options = {0};
    INVALID(tailcast_consumer_open(source, "wrong", &options, &consumer), "TAILCAST_OPTIONS_INIT");
    options = options_with(9, 0);
    INVALID(tailcast_consumer_open(source, "wrong", &options, &consumer), "TAILCAST_VIA_");
    options = options_with(0, 1u << 20);
    INVALID(tailcast_consumer_open(source, "wrong", &options, &consumer), "flags");
    options = options_with(0, 0);
    options.shards.count = 2;
    INVALID(tailcast_consumer_open(source, "wrong", &options, &consumer), "shards");

    OK(tailcast_producer_open(source, "wrong", &producer));
    OK(tailcast_consumer_open(source, "wrong", NULL, &consumer));
    const tailcast_record records[] = {
        {.value = {NULL, 5}},
        {.value = {"", (size_t)-1}},
        {.value = bytes_of("both"), .flags = TAILCAST_RECORD_NO_VALUE},
        {.shard = 1, .flags = TAILCAST_RECORD_TO_SHARD},
        {.headers = {NULL, 1}},
    };
    for (size_t index = 0; index < 5; index++) INVALID(tailcast_producer_send(producer, &records[index], NULL), "; ");
    INVALID(tailcast_producer_flush(producer, -2), "TAILCAST_FOREVER");
    INVALID(tailcast_consumer_next_batch(consumer, 0, 0, &batch), "1 or more");
    INVALID(tailcast_consumer_seek(consumer, (tailcast_start){9, 0}), "TAILCAST_START_");
    INVALID(tailcast_consumer_commit(consumer), "no group");
    INVALID(tailcast_producer_free((tailcast_producer *)consumer), "something else");

    send_numbers(producer, 0, 1);
    expect_numbers(consumer, 0, 1);
    OK(tailcast_producer_close(producer));
    OK(tailcast_consumer_free(consumer));
    INVALID(tailcast_producer_flush(producer, 0), "freed");
    INVALID(tailcast_consumer_free(consumer), "freed");
}

static void *read_one(void *consumer) {
    tailcast_batch batch;
    while (tailcast_consumer_next_batch(consumer, 1, WAIT_MS, &batch) == TAILCAST_INVALID_INPUT) sched_yield();
    CHECK(batch.count == 1);
    return NULL;
}

static void a_second_thread_is_refused_a_consumer_that_is_in_use(void) {
    command("stream create busy");
    tailcast_consumer *consumer;
    pthread_t reader;
    uint32_t via;
    OK(tailcast_consumer_open(source, "busy", NULL, &consumer));
    CHECK(pthread_create(&reader, NULL, read_one, consumer) == 0);
    while (tailcast_consumer_via(consumer, &via) == TAILCAST_OK) sched_yield();
    CHECK(strstr(tailcast_error_message(), "another thread") != NULL);
    produce_numbers("busy", 0, 1);
    CHECK(pthread_join(reader, NULL) == 0);
    OK(tailcast_consumer_free(consumer));
}

static void a_forked_child_is_told_so(void) {
    pid_t child = fork();
    if (child == 0) {
        tailcast_producer *producer;
        // With an exit, valgrind would count the parent's memory as lost.
        const char *verdict = tailcast_producer_open(source, "s", &producer) == TAILCAST_AFTER_FORK ? "true" : "false";
        execlp(verdict, verdict, (char *)NULL);
        _exit(1);
    }
    int status;
    CHECK(waitpid(child, &status, 0) == child && status == 0);
}

static void the_layout_of_the_first_abi_stays(void) {
    CHECK(tailcast_abi_version() == 1 && TAILCAST_ABI_VERSION == 1 && strlen(tailcast_version()) >= 5);
    if (sizeof(void *) != 8) return;
    CHECK(sizeof(tailcast_record) == 88 && offsetof(tailcast_record, sequence) == 56);
    CHECK(sizeof(tailcast_header) == 32 && sizeof(tailcast_position) == 24 && sizeof(tailcast_lost) == 40);
    CHECK(offsetof(tailcast_client_options, linger_ms) == 24 && offsetof(tailcast_consumer_options, session_timeout_ms) == 80);
}

const test MISUSE_TESTS[] = {
    TEST(every_function_refuses_null),
    TEST(wrong_arguments_are_refused_and_leave_the_handles_usable),
    TEST(a_second_thread_is_refused_a_consumer_that_is_in_use),
    TEST(a_forked_child_is_told_so),
    TEST(the_layout_of_the_first_abi_stays),
    {NULL, NULL},
};
