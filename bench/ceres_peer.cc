// Ceres on the residuals of wide_problems.py. It prints its least time in seconds, and Σr².
// Standard input holds doubles: the kind, the counts of unknowns and rows, x0, and then each row as
// the places in x of its two blocks, followed by its numbers.
#include <ceres/ceres.h>
#include <ceres/rotation.h>

#include <algorithm>
#include <cstdio>
#include <vector>

struct Planar {
  const double* row;  // the move, and the 3 × 3 weight
  template <class T>
  bool operator()(const T* start, const T* end, T* residual) const {
    T c = cos(start[2]), s = sin(start[2]), across = end[0] - start[0], up = end[1] - start[1];
    T ahead = c * across + s * up - row[0], aside = c * up - s * across - row[1];
    T turn = end[2] - start[2] - row[2];
    turn -= 2 * M_PI * floor((turn + M_PI) / (2 * M_PI));
    double along = cos(row[2]), off = sin(row[2]);
    T error[] = {along * ahead + off * aside, along * aside - off * ahead, turn};
    for (int i = 0; i < 3; ++i) {
      const double* weight = row + 3 + 3 * i;
      residual[i] = weight[0] * error[0] + weight[1] * error[1] + weight[2] * error[2];
    }
    return true;
  }
};

struct Reprojection {
  const double* pixel;
  template <class T>
  bool operator()(const T* camera, const T* point, T* residual) const {
    T seen[3];
    ceres::AngleAxisRotatePoint(camera, point, seen);
    T depth = seen[2] + camera[5];
    T u = -(seen[0] + camera[3]) / depth, v = -(seen[1] + camera[4]) / depth;
    T radius = u * u + v * v, zoom = camera[6] * (1.0 + radius * (camera[7] + camera[8] * radius));
    residual[0] = zoom * u - pixel[0];
    residual[1] = zoom * v - pixel[1];
    return true;
  }
};

int main() {
  std::vector<double> input;
  for (double number; std::fread(&number, sizeof number, 1, stdin) == 1;) input.push_back(number);
  const bool planar = input[0] == 0;
  const size_t unknowns = input[1], rows = input[2], stride = planar ? 14 : 4;
  double least = 1e30, squares = 0;
  for (int round = 0; round < 6; ++round) {
    std::vector<double> x(&input[3], &input[3 + unknowns]);
    ceres::Problem problem;
    for (size_t i = 0; i < rows; ++i) {
      const double* row = &input[3 + unknowns + stride * i];
      ceres::CostFunction* cost;
      if (planar) {
        cost = new ceres::AutoDiffCostFunction<Planar, 3, 3, 3>(new Planar{row + 2});
      } else {
        cost = new ceres::AutoDiffCostFunction<Reprojection, 2, 9, 3>(new Reprojection{row + 2});
      }
      problem.AddResidualBlock(cost, nullptr, &x[size_t(row[0])], &x[size_t(row[1])]);
    }
    ceres::Solver::Options options;
    options.linear_solver_type = planar ? ceres::SPARSE_NORMAL_CHOLESKY : ceres::DENSE_SCHUR;
    // From its default radius it crawls on the graphs, where Gauss-Newton steps serve.
    if (planar) options.initial_trust_region_radius = 1e12;
    options.num_threads = 1 + round % 2;
    options.max_num_iterations = 200;
    options.logging_type = ceres::SILENT;
    ceres::Solver::Summary summary;
    ceres::Solve(options, &problem, &summary);
    least = std::min(least, summary.total_time_in_seconds);
    squares = 2 * summary.final_cost;
  }
  std::printf("%.9g %.9g\n", least, squares);
}
