// What the C tests share. scripts/c-test gives them a lab of the clusters a and b.
#ifndef HARNESS_H
#define HARNESS_H

#define _POSIX_C_SOURCE 200809L

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <tailcast.h>

#define WAIT_MS 60000

#define CHECK(condition) check_at(condition, #condition, __FILE__, __LINE__)
#define OK(call) CHECK((call) == TAILCAST_OK)
#define FAILS(call, status, words) CHECK((call) == (status) && strstr(tailcast_error_message(), words) != NULL)

typedef struct test {
    const char *name;
    void (*run)(void);
} test;

#define TEST(function) {#function, function}

// Each list ends with a test that has no name.
extern const test READING_TESTS[], STATE_TESTS[], MISUSE_TESTS[];

// Clients of cluster a and of cluster b.
extern tailcast_client *source, *copy;

void check_at(int holds, const char *condition, const char *file, int line);
// Runs `tailcast ARGUMENTS` against cluster a.
void command(const char *arguments);
// Runs `scripts/lab VERB LAB NODE`.
void lab(const char *verb, const char *node);

tailcast_bytes bytes_of(const char *text);
int equals(tailcast_bytes bytes, const char *text);
tailcast_consumer_options options_with(uint32_t via, uint32_t flags);

// Records hold their numbers, from `first` to before `end`.
void send_numbers(tailcast_producer *producer, unsigned first, unsigned end);
void produce_numbers(const char *stream, unsigned first, unsigned end);
void expect_numbers(tailcast_consumer *consumer, unsigned first, unsigned end);

#endif
