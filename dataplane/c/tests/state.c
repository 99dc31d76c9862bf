// Checkpoints, groups and tables.

#include "harness.h"

static void a_checkpoints_text_resumes_in_another_cluster_and_a_seek_goes_back(void) {
    command("stream create saved --to b");
    produce_numbers("saved", 0, 100);
    tailcast_consumer *consumer;
    tailcast_checkpoint *saved, *parsed;
    const char *text;
    OK(tailcast_consumer_open(source, "saved", NULL, &consumer));
    expect_numbers(consumer, 0, 40);
    OK(tailcast_consumer_checkpoint(consumer, &saved));
    OK(tailcast_consumer_free(consumer));
    OK(tailcast_checkpoint_text(saved, &text));
    OK(tailcast_checkpoint_parse(text, &parsed));
    OK(tailcast_checkpoint_free(saved));

    const tailcast_position *positions;
    size_t count;
    OK(tailcast_checkpoint_positions(parsed, &positions, &count));
    CHECK(count == 1 && strcmp(positions->stream, "saved") == 0 && positions->shard == 0 && positions->sequence == 40);

    tailcast_consumer_options options = options_with(TAILCAST_VIA_AUTO, 0);
    options.resume = parsed;
    OK(tailcast_consumer_open(copy, "saved", &options, &consumer));
    OK(tailcast_checkpoint_free(parsed));
    expect_numbers(consumer, 40, 100);
    OK(tailcast_consumer_seek(consumer, (tailcast_start){TAILCAST_START_LAST, 5}));
    expect_numbers(consumer, 95, 100);
    OK(tailcast_consumer_seek_shard(consumer, "saved", 0, (tailcast_start){TAILCAST_START_SEQUENCE, 7}));
    expect_numbers(consumer, 7, 10);
    OK(tailcast_consumer_free(consumer));
}

static void a_group_goes_on_after_what_was_committed(void) {
    command("stream create work");
    produce_numbers("work", 0, 100);
    tailcast_consumer_options by_hand = options_with(TAILCAST_VIA_AUTO, TAILCAST_MANUAL_COMMIT);
    tailcast_consumer *member;
    OK(tailcast_consumer_join(source, "workers", "work", &by_hand, &member));
    expect_numbers(member, 0, 30);
    OK(tailcast_consumer_commit(member));
    expect_numbers(member, 30, 50);
    FAILS(tailcast_consumer_seek(member, (tailcast_start){0, 0}), TAILCAST_INVALID_INPUT, "member of a group");
    OK(tailcast_consumer_free(member));

    OK(tailcast_consumer_join(source, "workers", "work", NULL, &member));
    expect_numbers(member, 30, 70);
    OK(tailcast_consumer_close(member));

    OK(tailcast_consumer_join(source, "workers", "work", NULL, &member));
    expect_numbers(member, 70, 100);
    OK(tailcast_consumer_close(member));
}

static void put(tailcast_producer *producer, const tailcast_table *table, tailcast_record record) {
    tailcast_receipt *receipt;
    tailcast_ack ack;
    OK(tailcast_producer_send(producer, &record, &receipt));
    OK(tailcast_receipt_wait(receipt, TAILCAST_FOREVER, &ack));
    OK(tailcast_receipt_free(receipt));
    OK(tailcast_table_reach(table, ack.shard, ack.sequence, WAIT_MS));
}

static void a_table_has_the_newest_value_of_each_key(void) {
    command("stream create prices --shards 2");
    tailcast_producer *producer;
    tailcast_table *table;
    OK(tailcast_producer_open(source, "prices", &producer));
    OK(tailcast_table_open(source, "prices", NULL, &table));
    put(producer, table, (tailcast_record){.key = bytes_of("tea"), .value = bytes_of("3")});
    put(producer, table, (tailcast_record){.key = bytes_of("tea"), .value = bytes_of("3.50")});
    put(producer, table, (tailcast_record){.key = bytes_of("jam"), .value = bytes_of("2")});
    put(producer, table, (tailcast_record){.key = bytes_of("jam"), .flags = TAILCAST_RECORD_NO_VALUE});
    OK(tailcast_producer_close(producer));

    char value[4] = {0};
    size_t size;
    CHECK(tailcast_table_get(table, bytes_of("tea"), (tailcast_buffer){value, 3}, &size) == TAILCAST_TOO_SMALL);
    CHECK(size == 4 && value[0] == 0);
    OK(tailcast_table_get(table, bytes_of("tea"), (tailcast_buffer){value, 4}, &size));
    CHECK(equals((tailcast_bytes){value, size}, "3.50"));
    CHECK(tailcast_table_get(table, bytes_of("jam"), (tailcast_buffer){value, 4}, &size) == TAILCAST_NOT_FOUND);
    FAILS(tailcast_table_get(table, bytes_of("tea"), (tailcast_buffer){NULL, 4}, &size), TAILCAST_INVALID_INPUT, "buffer");
    CHECK(tailcast_table_reach(table, 0, 99, 1) == TAILCAST_TIMED_OUT);
    OK(tailcast_table_check(table));

    tailcast_entries *entries;
    const tailcast_entry *items;
    OK(tailcast_table_list(table, &entries, &items, &size));
    OK(tailcast_table_free(table));
    CHECK(size == 1 && equals(items->key, "tea") && equals(items->value, "3.50"));
    OK(tailcast_entries_free(entries));
}

const test STATE_TESTS[] = {
    TEST(a_checkpoints_text_resumes_in_another_cluster_and_a_seek_goes_back),
    TEST(a_group_goes_on_after_what_was_committed),
    TEST(a_table_has_the_newest_value_of_each_key),
    {NULL, NULL},
};
