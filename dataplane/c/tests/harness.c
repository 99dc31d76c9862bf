#include "harness.h"

tailcast_client *source, *copy;

void check_at(int holds, const char *condition, const char *file, int line) {
    if (!holds) {
        fprintf(stderr, "%s:%d: failed: %s\nthe last error: %s\n", file, line, condition, tailcast_error_message());
        exit(1);
    }
}

void command(const char *arguments) {
    char line[256];
    snprintf(line, sizeof line, "\"$TAILCAST_BIN\" %s >/dev/null", arguments);
    CHECK(system(line) == 0);
}

void lab(const char *verb, const char *node) {
    char line[256];
    snprintf(line, sizeof line, "\"$TEST_LAB_SCRIPT\" %s \"$TEST_LAB\" %s", verb, node);
    CHECK(system(line) == 0);
}

tailcast_bytes bytes_of(const char *text) { return (tailcast_bytes){text, strlen(text)}; }

int equals(tailcast_bytes bytes, const char *text) {
    return bytes.data != NULL && bytes.size == strlen(text) && memcmp(bytes.data, text, bytes.size) == 0;
}

tailcast_consumer_options options_with(uint32_t via, uint32_t flags) {
    tailcast_consumer_options options = TAILCAST_OPTIONS_INIT(tailcast_consumer_options);
    options.via = via;
    options.flags = flags;
    return options;
}

void send_numbers(tailcast_producer *producer, unsigned first, unsigned end) {
    for (unsigned number = first; number < end; number++) {
        char text[128];
        snprintf(text, sizeof text, "%100u", number);
        OK(tailcast_producer_send(producer, &(tailcast_record){.value = bytes_of(text)}, NULL));
    }
}

void produce_numbers(const char *stream, unsigned first, unsigned end) {
    tailcast_producer *producer;
    OK(tailcast_producer_open(source, stream, &producer));
    send_numbers(producer, first, end);
    OK(tailcast_producer_close(producer));
}

void expect_numbers(tailcast_consumer *consumer, unsigned first, unsigned end) {
    while (first < end) {
        tailcast_batch batch;
        OK(tailcast_consumer_next_batch(consumer, end - first, WAIT_MS, &batch));
        CHECK(batch.count > 0 && batch.count <= end - first);
        for (size_t index = 0; index < batch.count; index++, first++) {
            char text[128];
            snprintf(text, sizeof text, "%100u", first);
            CHECK(batch.records[index].sequence == first && equals(batch.records[index].value, text));
        }
    }
}

int main(int argc, char **argv) {
    const test *const lists[] = {READING_TESTS, STATE_TESTS, MISUSE_TESTS};
    unsigned passed = 0;
    OK(tailcast_client_new(getenv("TAILCAST_SERVER"), NULL, &source));
    OK(tailcast_client_new(getenv("TEST_COPY_SERVER"), NULL, &copy));
    for (size_t list = 0; list < sizeof lists / sizeof lists[0]; list++) {
        for (const test *each = lists[list]; each->name != NULL; each++) {
            if (argc > 1 && strstr(each->name, argv[1]) == NULL) continue;
            fprintf(stderr, "test %s\n", each->name);
            each->run();
            passed++;
        }
    }
    OK(tailcast_client_free(source));
    OK(tailcast_client_free(copy));
    printf("C: %u passed, 0 failed\n", passed);
    return 0;
}
