# Each target sets up what it needs: a virtual environment in $(VENV) and a build in $(BUILD).
# For another torch: make test TORCH=torch==2.11.0 VENV=.venv-2.11 BUILD=build/2.11

PYTHON ?= python3
VENV ?= .venv
BUILD ?= build/dev
TORCH ?=
OLDER_TORCH := 2.11.0
JOBS ?= $(shell $(PYTHON) -c "import os; print(min(os.cpu_count(), 8))")

export PATH := $(abspath $(VENV))/bin:$(PATH)
export TORCHQN_TEST_DEVICE := $(abspath $(BUILD))/tests/cpp/libtorchqn_test_device.so
export CCACHE_SLOPPINESS := pch_defines,time_macros

BIN := $(abspath $(VENV))/bin
CONFIGURE := $(BIN)/cmake -S . -G Ninja -DCMAKE_EXPORT_COMPILE_COMMANDS=ON \
	$(if $(shell command -v ccache),-DCMAKE_CXX_COMPILER_LAUNCHER=ccache) $(CMAKE_ARGS)
WITH_TESTS := -DTORCHQN_TESTS=ON $$(build_support/googletest_flag.sh build/googletest)
CTEST := OMP_NUM_THREADS=1 $(BIN)/ctest --test-dir $(BUILD) --parallel $(JOBS) --output-on-failure \
	--no-tests=error
# ctest has no option for this, but keeps each test's mean time over the runs in this build.
SLOWEST_CPP_TESTS := awk 'NF > 2 { printf "%.2fs %s\n", $$NF, $$1 }' \
	$(BUILD)/Testing/Temporary/CTestCostData.txt | sort -rn | sed -n 1,10p
PYTEST := $(BIN)/python -m pytest --numprocesses $(JOBS) --dist loadgroup
CPP_FILES = $(shell find benchmarks csrc examples include tests -name '*.h' -o -name '*.cpp' -o -name '*.cu*')

.PHONY: demo test check docs lint quick-lint format sanitize older-torch package test-build programs wheel clean
.NOTPARALLEL:

demo: package
	$(BIN)/python examples/python/poisson.py

test: programs
	$(CTEST)
	@echo "The slowest C++ tests:"; $(SLOWEST_CPP_TESTS)
	TORCHQN_PROGRAMS=$(abspath $(BUILD))-programs $(PYTEST) --durations 25

# For every commit: all but clang-tidy, the site and the slow tests.
check: test-build quick-lint
	$(CTEST)
	$(PYTEST) -m "not slow"

lint: test-build quick-lint
	$(BIN)/python build_support/tidy.py $(BUILD) --jobs $(JOBS)

quick-lint: $(VENV)/lint.stamp
	$(BIN)/python build_support/structure.py
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(CPP_FILES)

# The manual and the reference as a site. It needs Doxygen.
docs: package $(VENV)/docs.stamp
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs/site docs build/site
	@echo "Open build/site/index.html"

format: $(VENV)/lint.stamp
	$(BIN)/python build_support/structure.py --fix
	$(BIN)/ruff check --fix-only
	$(BIN)/ruff format
	$(BIN)/clang-format -i $(CPP_FILES)

# The C++ suite under the address and undefined-behaviour sanitizers.
sanitize: $(VENV)/demo.stamp
	$(CONFIGURE) -B $(BUILD)-sanitize $(WITH_TESTS) -DCMAKE_BUILD_TYPE=None -DTORCHQN_CUDA=OFF \
		-DTORCHQN_SANITIZE=address,undefined
	$(BIN)/cmake --build $(BUILD)-sanitize --parallel $(JOBS)
	$(BIN)/ctest --test-dir $(BUILD)-sanitize --parallel $(JOBS) --output-on-failure

# Compiles the library against the oldest torch that it supports, whose private names may differ.
older-torch: $(VENV)/demo.stamp
	test -d build/torch-$(OLDER_TORCH) || \
		$(BIN)/python -m pip install --quiet --no-deps --no-compile --target build/torch-$(OLDER_TORCH) torch==$(OLDER_TORCH)
	$(CONFIGURE) -B $(BUILD)-older -DTORCH_ROOT=$(CURDIR)/build/torch-$(OLDER_TORCH)/torch \
		-DCMAKE_BUILD_TYPE=None -DTORCHQN_CUDA=OFF
	$(BIN)/cmake --build $(BUILD)-older --parallel $(JOBS) --target torchqn_objects

# An sdist, and a manylinux wheel with the CPU and CUDA kernels, in dist/. The wheel serves the minor
# version of the torch in $(VENV).
wheel: $(VENV)/wheel.stamp
	rm -rf build/wheel
	$(BIN)/python -m build --sdist --outdir build/wheel
	TORCHQN_LABEL_WITH_TORCH=1 TORCHQN_CUDA=$${TORCHQN_CUDA:-ON} \
		TORCH_CUDA_ARCH_LIST=$${TORCH_CUDA_ARCH_LIST:-Common} CMAKE_ARGS="-DTORCHQN_ALL_CPUS=ON $(CMAKE_ARGS)" \
		$(BIN)/python -m pip wheel --no-deps --no-cache-dir --wheel-dir build/wheel build/wheel/*.tar.gz
	build_support/repair_wheel.sh build/wheel/*.whl dist
	cp build/wheel/*.tar.gz dist
	$(BIN)/twine check --strict dist/*

# Builds the package in place, and makes it importable in the environment.
package: $(VENV)/demo.stamp
	$(CONFIGURE) -B $(BUILD) -DTORCHQN_PYTHON=ON -DPython_EXECUTABLE=$(BIN)/python
	$(BIN)/cmake --build $(BUILD) --parallel $(JOBS) --target torchqn_python
	$(BIN)/cmake --install $(BUILD) --prefix torch_ext/torchqn > /dev/null
	echo "$(CURDIR)/torch_ext" > "$$($(BIN)/python -c 'import site; print(site.getsitepackages()[0])')/torchqn.pth"

test-build: package $(VENV)/test.stamp
	$(CONFIGURE) -B $(BUILD) $(WITH_TESTS)
	$(BIN)/cmake --build $(BUILD) --parallel $(JOBS)

programs: test-build
	$(BIN)/cmake -S tests/programs -B $(BUILD)-programs -G Ninja -DPython_EXECUTABLE=$(BIN)/python \
		-DCMAKE_PREFIX_PATH=$(CURDIR)/torch_ext/torchqn
	$(BIN)/cmake --build $(BUILD)-programs --parallel $(JOBS)

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

$(VENV)/%.stamp: requirements/%.txt | $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet -r $< $(if $(TORCH),'$(TORCH)')
	touch $@

clean:
	rm -rf build torch_ext/torchqn/_C*.so torch_ext/torchqn/include torch_ext/torchqn/lib
