"""Closes the loops of a robot's path, and draws it before and after.

The file has the poses that odometry gives, and measurements of some poses from others.
"""

import torch

import torchqn
from support import data_files, harness, sparse_problems


def main() -> None:
    parser = harness.command_line(__doc__, device=False)
    harness.add_data_argument(parser, "graph", "in g2o's format", "graphs", "input_M3500_g2o.g2o")
    args = parser.parse_args()
    graph = data_files.read_g2o(args.graph)
    problem = sparse_problems.pose_graph(graph)
    optimizer = torchqn.LevenbergMarquardt(problem.params, max_iter=100)
    print(f"The sum of squares begins at {optimizer.step(problem.loss):.6g}.")
    print(optimizer.report)
    solved = torch.cat([graph.poses[:1], problem.params[0].detach()])
    with harness.figure(args.plots, "pose_graph", panels=2) as axes:
        for panel, poses, title in zip(
            axes, (graph.poses, solved), ("before", "after"), strict=True
        ):
            panel.plot(poses[:, 0], poses[:, 1], linewidth=0.6)
            panel.set(title=title, aspect="equal")


if __name__ == "__main__":
    harness.run(main)
