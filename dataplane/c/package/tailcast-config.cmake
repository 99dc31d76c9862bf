# For find_package(tailcast). It defines tailcast::tailcast, the shared library, and tailcast::static.
if(TARGET tailcast::tailcast)
    return()
endif()

get_filename_component(_tailcast_libdir "${CMAKE_CURRENT_LIST_DIR}/../.." REALPATH)
get_filename_component(_tailcast_includedir "${_tailcast_libdir}/@TO_PREFIX@/include" ABSOLUTE)

add_library(tailcast::tailcast SHARED IMPORTED)
set_target_properties(tailcast::tailcast PROPERTIES
    IMPORTED_LOCATION "${_tailcast_libdir}/libtailcast.so.@ABI@"
    IMPORTED_SONAME "libtailcast.so.@ABI@"
    INTERFACE_INCLUDE_DIRECTORIES "${_tailcast_includedir}")

add_library(tailcast::static STATIC IMPORTED)
set_target_properties(tailcast::static PROPERTIES
    IMPORTED_LOCATION "${_tailcast_libdir}/libtailcast.a"
    INTERFACE_INCLUDE_DIRECTORIES "${_tailcast_includedir}"
    INTERFACE_LINK_LIBRARIES "pthread;dl;m")

unset(_tailcast_libdir)
unset(_tailcast_includedir)
