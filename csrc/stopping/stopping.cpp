#include "stopping/stopping.h"

#include "stopping/evidence.h"

namespace torchqn::detail {

Standing standing_of(const Objective& objective, const Point& point) {
  return {.value = point.value,
          .optimality = point.optimality,
          .magnitude = point.magnitude,
          .noise = objective.noise(point),
          .epsilon = objective.layout().epsilon()};
}

void Stopping::follow(const Point& point) {
  value_ = point.value;
  gradient_squares_ = point.summary.squares();
}

void Stopping::resume_at(const Point& point) {
  follow(point);
  tests().resume();
  enter(Stage::Running);
}

void Stopping::begin(const Objective& objective, const Point& point) {
  const bool continues = point.value == value_ && point.summary.squares() == gradient_squares_;
  if (!continues) {
    tests().begin(standing_of(objective, point));
  }
  if (!continues || (stage() != Stage::Running && stage_digest_ != config_.digest)) {
    resume_at(point);
  }
}

void Stopping::enter(Stage stage) {
  memory_.stage = stage;
  stage_digest_ = stage == Stage::Running ? 0 : config_.digest;
}

void Stopping::record(const Objective& objective, const Point& point, const Progress& progress) {
  follow(point);
  tests().record(standing_of(objective, point), progress);
  enter(stage());
}

void Stopping::conclude(const Objective& objective, const Point& point, const Findings& findings,
                        Status failure) {
  tests().conclude(standing_of(objective, point), Evidence(objective, point), findings, failure);
  enter(stage());
}

void Stopping::transfer(StateArchive& archive) {
  archive.real("last_value", value_, -StateArchive::kLargest);
  archive.magnitude("last_gradient_squares", gradient_squares_);
  archive.magnitude("loss_magnitude", memory_.scale);
  archive.real("lowest_value", memory_.lowest_value, -StateArchive::kLargest);
  archive.magnitude("lowest_grad_norm", memory_.lowest_optimality);
  archive.count("idleness", memory_.idleness);
  archive.count("small_changes", memory_.small_changes);
  auto ending = static_cast<int64_t>(memory_.stage);
  archive.integer("ending", ending, static_cast<int64_t>(Stage::Stuck));
  memory_.stage = static_cast<Stage>(ending);
  archive.count("ending_digest", stage_digest_);
}

}  // namespace torchqn::detail
