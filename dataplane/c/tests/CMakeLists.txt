# Builds the example as C++11 with the static library, as a user of CMake would.
cmake_minimum_required(VERSION 3.20)
project(hello CXX)
set(CMAKE_CXX_STANDARD 11)
find_package(tailcast 0.1 REQUIRED)
add_executable(hello ../examples/hello.c)
set_source_files_properties(../examples/hello.c PROPERTIES LANGUAGE CXX)
target_link_libraries(hello tailcast::static)
