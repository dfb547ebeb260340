#!/bin/sh
# Prints the CMake flag that points at GoogleTest's sources, after unpacking Debian's package of them
# into the given folder. That needs no root and changes nothing else. Where it is not needed or not
# possible it prints nothing, and CMake uses an installed GoogleTest or downloads one.
set -eu

if [ -e /usr/include/gtest/gtest.h ] || ! command -v apt-get > /dev/null; then
  exit 0
fi
mkdir -p "$1/lists/partial" "$1/cache/archives/partial"
cd "$1"
if [ ! -d usr/src/googletest ]; then
  apt() {
    apt-get -qq -o Dir::State::Lists="$PWD/lists" -o Dir::Cache="$PWD/cache" \
      -o APT::Sandbox::User="$(id -un)" "$@" >&2
  }
  apt update || true
  apt download googletest && dpkg-deb --extract googletest_*.deb . || exit 0
fi
echo "-DFETCHCONTENT_SOURCE_DIR_GOOGLETEST=$PWD/usr/src/googletest"
