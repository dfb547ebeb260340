#!/usr/bin/env bash
# Gives a wheel its manylinux tag. Usage: repair_wheel.sh WHEEL FOLDER
set -euo pipefail

# These are the libraries of the user's torch, and its OpenMP runtime, whose threads we must share.
auditwheel repair --exclude 'libtorch*' --exclude 'libc10*' --exclude 'libgomp*' --wheel-dir "$2" "$1"
