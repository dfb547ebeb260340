#pragma once

// IWYU pragma: begin_exports
#include <torchqn/bfgs.h>
#include <torchqn/build_info.h>
#include <torchqn/gradient_descent.h>
#include <torchqn/lbfgs.h>
#include <torchqn/lsr1.h>
#include <torchqn/minimize.h>
#include <torchqn/mlbfgs.h>
#include <torchqn/naq.h>
#include <torchqn/newton.h>
#include <torchqn/nonlinear_cg.h>
#include <torchqn/sampled_lbfgs.h>
#include <torchqn/sampled_lsr1.h>
#include <torchqn/sr1.h>
#include <torchqn/ssbroyden.h>
#include <torchqn/stochastic_mlbfgs.h>
// IWYU pragma: end_exports
