// Every number that the stopping rules use, with its reason and its origin. "Fitted" means that it
// was chosen on the first 5,000 problems of benchmarks/honesty.py, and "by hand" that any value of
// its order would do. The rounding of the loss is in objective/loss_noise.h.
#pragma once

#include <cstdint>

namespace torchqn::detail::threshold {

// ---- The default tolerances

/// The largest entry of a converged gradient, for a loss of scale 1. From torch.optim.LBFGS.
constexpr double kGradient = 1e-7;
/// A change of the loss that counts as small, as a share of a loss below 1. From torch.optim.LBFGS.
constexpr double kChange = 1e-9;

// ---- A loss that falls to zero together with its parameters

/// Such a run is examined when its loss passes this share of its scale, and again at each further
/// fall by the second factor. They decide only when to look, and are no evidence. By hand.
constexpr double kVanishingLoss = 1e-18;
constexpr double kFurtherFall = 1e-6;

// ---- The gradient test

/// The relative gradient of a converged point. About what Dennis and Schnabel (1983) advise.
constexpr double kRelativeGradient = 1e-6;
/// A gradient entry that is this many times its own change over the last step is not converging
/// with the others. Fitted.
constexpr double kGradientToChangeRatio = 100;

/// A low-rank step that gains more than this share of the loss overrules the test. By hand.
constexpr double kOngoingFall = 1e-3;

// ---- The stall detector

/// Small changes in a row that make a run slow. On a badly scaled problem a method creeps for
/// several iterations while it learns the scale. Fitted.
constexpr int64_t kSmallChanges = 20;
/// The score at which a run is stuck. An iteration that lowers neither the loss nor the gradient
/// scores 1. The approximate Wolfe test could follow the gradient's rounding for ever. By hand.
constexpr int64_t kNoProgressScore = 60;
/// What such an iteration scores instead if its step is tiny, and how many roundings of the
/// parameters are tiny. By hand.
constexpr int64_t kScoreOfTinyStep = 6;
constexpr double kRoundingsOfTinyStep = 4;
/// A step() that spends its whole max_eval of at least this on one search counts as slow. Searches
/// can fail like that at a minimum, and would do so at every step. By hand.
constexpr int64_t kLongSearch = 10;

// ---- A problem of a batch that has no minimum, and would hold up the others

/// A problem is running away if its loss is negative and x has grown by this factor, from its start
/// or from 1. It then gets this many evaluations to find a minimum all the same. By hand.
constexpr double kRunawayGrowth = 1e12;
constexpr int32_t kRunawayEvaluations = 400;

// ---- Noisy objectives

/// Two evaluations at one point that differ by more than this share show noise. Two runs of a
/// nondeterministic kernel differ by less than it, or by fewer than these roundings. By hand.
constexpr double kNoiseShare = 1e-3;
constexpr double kRoundingsOfRepeat = 16;
/// The most new evaluations of a noisy objective without a step between them. By hand.
constexpr int64_t kReevaluations = 30;
/// A loss that differs by this share between two calls is reported as noisy.
constexpr double kLeastNoise = 1e-5;
/// A point is evaluated again if its step has gained this many times what its slope promised.
constexpr double kLuckyGain = 100;

// ---- The Newton probe: finding each parameter's scale

/// A probe moves a parameter by sqrt(kProbeRoundings epsilon) of its size, and at most by the
/// second share. The root balances rounding and truncation in a difference of gradients. Fitted.
constexpr double kProbeRoundings = 10;
constexpr double kLargestProbe = 0.1;
/// The rounds of scaling. Each at least halves the decades by which a width is wrong. By hand.
constexpr int64_t kScalingRounds = 10;
/// The size that a parameter of exactly zero is first taken to have. It errs on the small side,
/// since a long probe may leave the loss's domain. By hand.
constexpr double kSizeOfZero = 1e-6;
/// The factor on the widths after a probe that was not finite. By hand.
constexpr double kRetreat = 1e-2;
/// A width within this factor of the right one will do. The change of a gradient entry is a sum of
/// terms with random signs, so one that is somewhat small means nothing. Fitted.
constexpr double kWidthTolerance = 5;
/// The most that a width grows in one round, since the change of its entry may be zero. Fitted.
constexpr double kWidthGrowth = 1e3;
/// Once its gradient entry changes by this many times its size, a width spans many Newton steps,
/// and need not grow beyond the usual share of its parameter. Fitted.
constexpr double kAmpleChange = 30;
/// The least width, as a share of the usual one. A kink would shrink it to the rounding. Fitted.
constexpr double kLeastWidth = 0.1;

// ---- The Newton probe: conjugate gradients

/// The most iterations, each of two evaluations. By hand.
constexpr int64_t kNewtonIterations = 40;
/// A scaled gradient that departs by this from a straight line shows a kink. On a smooth loss it
/// departs by about the relative size of the probe. Fitted.
constexpr double kKinkDeparture = 0.25;
/// A scaled curvature below this many squares of the probe's relative size is the error of the
/// differences. The second limit is for half precision. Fitted.
constexpr double kCurvatureError = 10;
constexpr double kLargestCurvatureError = 1e-2;
/// The iterations end once the residual is worth this share of the loss or of the decrease. Fitted.
constexpr double kResidualShare = 1e-4;
/// The first trial along Newton's step changes no parameter by more than this share of its natural
/// size, so that a scale or a rate stays positive. By hand.
constexpr double kFirstTrialShare = 0.5;
/// The roundings by which each residual of a fit is taken to be wrong. Fitted.
constexpr double kRoundingsOfResidual = 4;

// ---- Mixtures of gradients at a kink

/// The most gradients in a mixture, and the most values in all of them. It takes about twice as
/// many gradients as there are kinks that meet, so it is for small problems. By hand.
constexpr int64_t kMixedGradients = 40;
constexpr int64_t kMixedValues = int64_t{1} << 20U;
/// A scaled gradient entry that jumps by more than this takes part in the kink. Fitted.
constexpr double kLeastJump = 0.1;
/// At a minimum the gradients cancel to this share of the steepest, whatever their units. Fitted.
constexpr double kUncancelledShare = 1e-2;

// ---- A fit, whose Gauss-Newton model says how much is left to gain

/// The share of the sum of squares that is not worth another iteration. The parameters then move
/// the residuals by less than 1e-7 of their norm. By hand.
constexpr double kSettledFit = 1e-14;
/// The share of one observation's variance that a converged fit may leave. The parameters are then
/// within a hundredth of their standard deviations. By hand.
constexpr double kShareOfVariance = 1e-4;

// ---- The verdict

/// A decrease of this many times kChange is not worth going on for. The small changes of a slow
/// stretch add up, and an examination should not undo the test of them. By hand.
constexpr double kNegligibleChanges = 100;
/// The share of the loss that a first-order estimate may leave where Newton's step tells nothing.
/// Fitted.
constexpr double kFirstOrderShare = 1e-5;
/// A loss is zero to rounding if moving each parameter by this many roundings, or by the second
/// share, would change it by as much. Fitted.
constexpr double kRoundingsOfZero = 16;
constexpr double kLeastShareOfZero = 1e-12;
/// A few differences of the loss show less than its worst rounding, by up to this factor. By hand.
constexpr double kNoiseOverMeasured = 8;

}  // namespace torchqn::detail::threshold
