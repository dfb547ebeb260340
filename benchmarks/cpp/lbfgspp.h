#pragma once

#include <cstdint>
#include <functional>

/// Minimises `function(x, gradient)` with LBFGS++, from `start`. Returns the iterations made.
template <class T>
int run_lbfgspp(const std::function<T(const T*, T*)>& function, const T* start, int64_t size,
                int history, int iterations);
