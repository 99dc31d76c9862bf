# shellcheck shell=bash
# Kafka's jars and the other real clients, for the tests, the checks and the benchmarks. Source it after common.sh.

KAFKA_TOOLS=$ROOT/target/tools/kafka
KAFKA_TESTS=$ROOT/controlplane/tests/kafka
KAFKA_VENV=$ROOT/target/tools/kafka-venv

# Fetches Kafka's jars when their list has changed, and compiles the programs that drive its clients when those have.
# That is the programs' lint too.
build_kafka() {
    local source=$ROOT/perf/kafka
    if ! cmp -s "$source/pom.xml" "$KAFKA_TOOLS/pom.xml"; then
        say "fetching Kafka"
        rm -rf "$KAFKA_TOOLS"
        mvn -q -B -f "$source/pom.xml" -DoutputDirectory="$KAFKA_TOOLS/lib" \
            org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies >&2
        cp "$source/pom.xml" "$KAFKA_TOOLS/"
    fi
    local sources=("$source"/*.java "$KAFKA_TESTS"/java/*.java) compiled=$KAFKA_TOOLS/compiled
    ! cat "${sources[@]}" | cmp -s - "$compiled" || return 0
    # Some of the jars name others that they do not need, and hold annotation processors.
    javac -Xlint:all,-path -Werror -proc:none --release 17 -cp "$KAFKA_TOOLS/lib/*" -d "$KAFKA_TOOLS/classes" "${sources[@]}"
    cat "${sources[@]}" >"$compiled"
}

install_kafka_python_clients() {
    ! cmp -s "$KAFKA_TESTS/requirements.txt" "$KAFKA_VENV/requirements.txt" || return 0
    say "installing Kafka's Python clients"
    python3 -m venv --clear "$KAFKA_VENV"
    "$KAFKA_VENV/bin/pip" install --quiet --disable-pip-version-check -r "$KAFKA_TESTS/requirements.txt" >&2
    cp "$KAFKA_TESTS/requirements.txt" "$KAFKA_VENV/"
}

has_kafka_clients() {
    have kcat && have java && [[ -f $KAFKA_TOOLS/classes/JavaClient.class && -f $KAFKA_VENV/requirements.txt ]]
}

# The Python that has those clients, the harness and the benchmark.
# shellcheck disable=SC2034
KAFKA_PYTHON=(env PYTHONDONTWRITEBYTECODE=1 "PYTHONPATH=$KAFKA_TESTS:$ROOT/perf" "$KAFKA_VENV/bin/python")
