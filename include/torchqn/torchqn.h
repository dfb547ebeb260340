// Every public header. `make format` writes this file.
#pragma once

// IWYU pragma: begin_exports
#include <torchqn/api.h>
#include <torchqn/bfgs.h>
#include <torchqn/bounds.h>
#include <torchqn/build_info.h>
#include <torchqn/error_bars.h>
#include <torchqn/grad_scaler.h>
#include <torchqn/gradient_descent.h>
#include <torchqn/lbfgs.h>
#include <torchqn/levenberg_marquardt.h>
#include <torchqn/lsr1.h>
#include <torchqn/minimize.h>
#include <torchqn/minimize_batch.h>
#include <torchqn/mlbfgs.h>
#include <torchqn/naq.h>
#include <torchqn/newton.h>
#include <torchqn/nonlinear_cg.h>
#include <torchqn/optimizer.h>
#include <torchqn/options.h>
#include <torchqn/report.h>
#include <torchqn/sampled_lbfgs.h>
#include <torchqn/sampled_lsr1.h>
#include <torchqn/sr1.h>
#include <torchqn/ssbroyden.h>
#include <torchqn/stochastic_gauss_newton.h>
#include <torchqn/stochastic_mlbfgs.h>
// IWYU pragma: end_exports
