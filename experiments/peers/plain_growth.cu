// A growing ball of cells in plain CUDA: the cubic force, a clock for each cell, and nothing else.
//
// It takes Euler steps of fixed length, sorts the cells into bins before each, and divides them in
// hourly rounds. Cells live in one array of four numbers each, so a neighbour is one load.
//
// Usage: plain_growth BITS HOURS STEPS_PER_HOUR FIRST_CELLS LAST_CELLS
// Both files hold x, y, z and the time of the next division for each cell, as reals of BITS bits.
// It makes the run four times, and prints the seconds that each took from host to host.

#include <chrono>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <cub/device/device_scan.cuh>
#include <filesystem>
#include <fstream>
#include <vector>

constexpr int BLOCK = 128;
constexpr int RUNS = 4;
constexpr double MU = 5.7;
constexpr double CUTOFF = 1.5;
constexpr float SEPARATION = 0.3f;
constexpr float CYCLE_MEAN = 24;
constexpr float CYCLE_DEVIATION = 3;

template <class Real> struct alignas(4 * sizeof(Real)) Cell {
  Real position[3];
  Real divides_at;
};

struct Ticket {
  int bin;
  int number;  // among the cells of that bin
};

void require(cudaError_t error) {
  if (error == cudaSuccess) return;
  fprintf(stderr, "%s\n", cudaGetErrorString(error));
  exit(1);
}

template <class T> T* on_device(size_t count) {
  T* memory;
  require(cudaMalloc(&memory, count * sizeof(T)));
  return memory;
}

template <class Kernel, class... Arguments>
void for_each_cell(Kernel kernel, int cells, Arguments... arguments) {
  kernel<<<(cells + BLOCK - 1) / BLOCK, BLOCK>>>(cells, arguments...);
}

__device__ int own_number() { return blockIdx.x * BLOCK + threadIdx.x; }

// The grid is a cube round the origin. Its outermost bins stay empty, so all others have 26 round
// them, and a cell beyond it counts to the nearest bin.
template <class Real> __device__ int bin_of(const Cell<Real>& cell, int side) {
  int bin = 0;
  for (int axis = 0; axis < 3; axis++) {
    const int along = cell.position[axis] * Real(1 / CUTOFF) + side / 2;
    bin = bin * side + max(1, min(along, side - 2));
  }
  return bin;
}

template <class Real>
__global__ void take_tickets(int n, const Cell<Real>* cells, int side, int* sizes,
                             Ticket* tickets) {
  const int i = own_number();
  if (i >= n) return;
  const int bin = bin_of(cells[i], side);
  tickets[i] = {bin, atomicAdd(&sizes[bin], 1)};
}

template <class Real>
__global__ void line_up(int n, const Cell<Real>* cells, const Ticket* tickets, const int* starts,
                        Cell<Real>* sorted) {
  const int i = own_number();
  if (i < n) sorted[starts[tickets[i].bin] + tickets[i].number] = cells[i];
}

template <class Real>
__global__ void take_step(int n, const Cell<Real>* __restrict__ sorted, int side,
                          const int* __restrict__ starts, Real dt, Cell<Real>* __restrict__ cells) {
  const int i = own_number();
  if (i >= n) return;
  Cell<Real> cell = sorted[i];
  const int bin = bin_of(cell, side);
  Real force[3] = {};
  for (int column = 0; column < 9; column++) {
    // Three bins along the last axis follow each other in memory.
    const int middle = bin + (column / 3 - 1) * side * side + (column % 3 - 1) * side;
    const int end = starts[middle + 2];
    for (int j = starts[middle - 1]; j < end; j++) {
      const Cell<Real> other = sorted[j];
      Real offset[3];
      Real squared = 0;
      for (int axis = 0; axis < 3; axis++) {
        offset[axis] = other.position[axis] - cell.position[axis];
        squared += offset[axis] * offset[axis];
      }
      if (squared > 0 && squared < Real(CUTOFF * CUTOFF)) {
        const Real reciprocal = rsqrt(squared);
        const Real distance = squared * reciprocal;
        const Real gap = distance - Real(CUTOFF);
        const Real weight = Real(MU) * gap * gap * (distance - 1) * reciprocal;
        for (int axis = 0; axis < 3; axis++) force[axis] += weight * offset[axis];
      }
    }
  }
  for (int axis = 0; axis < 3; axis++) cell.position[axis] += dt * force[axis];
  cells[i] = cell;
}

// A linear congruential generator, with Knuth's constants and its high bits folded in.
struct Random {
  unsigned long long state;

  __device__ float uniform() {
    for (int round = 0; round < 2; round++) {
      state = (state ^ state >> 32) * 6364136223846793005ull + 1442695040888963407ull;
    }
    return ((state >> 41) + 0.5f) / (1 << 23);
  }

  __device__ float normal() {
    const float size = sqrtf(-2 * logf(uniform()));
    return size * cospif(2 * uniform());
  }
};

template <class Real>
__global__ void divide(int n, Cell<Real>* cells, int hour, int room, int* count) {
  const int i = own_number();
  // A round takes all divisions that are nearer to it than to the next, so on average none is late.
  if (i >= n || cells[i].divides_at > hour + Real(0.5)) return;
  const int free_slot = atomicAdd(count, 1);
  if (free_slot >= room) return;  // the host sees this in the count, and stops
  Random random = {(unsigned long long)hour << 32 | i};
  const float way[3] = {random.normal(), random.normal(), random.normal()};
  const float half = SEPARATION / 2 * rsqrtf(way[0] * way[0] + way[1] * way[1] + way[2] * way[2]);
  const Cell<Real> mother = cells[i];
  for (int sign = -1; sign <= 1; sign += 2) {
    Cell<Real> daughter = mother;
    for (int axis = 0; axis < 3; axis++) daughter.position[axis] += sign * half * way[axis];
    daughter.divides_at += CYCLE_MEAN + CYCLE_DEVIATION * random.normal();
    cells[sign < 0 ? i : free_slot] = daughter;
  }
}

template <class Real> void grow(int hours, int steps_per_hour, const char* from, const char* to) {
  constexpr size_t BYTES = sizeof(Cell<Real>);
  std::vector<Cell<Real>> first(std::filesystem::file_size(from) / BYTES);
  std::ifstream(from, std::ios::binary).read((char*)first.data(), first.size() * BYTES);

  const int room = 1.5 * first.size() * exp2(hours / CYCLE_MEAN);
  // A close-packed ball of n cells has a radius of 0.55 times the cube root of n.
  const int side = 2 * int(0.6 * cbrt(room) / CUTOFF + 3);
  const int bins = side * side * side;
  auto* cells = on_device<Cell<Real>>(room);
  auto* sorted = on_device<Cell<Real>>(room);
  auto* tickets = on_device<Ticket>(room);
  int* sizes = on_device<int>(bins);
  int* starts = on_device<int>(bins + 1);
  int* count = on_device<int>(1);
  size_t scan_bytes = 0;
  require(cub::DeviceScan::InclusiveSum(nullptr, scan_bytes, sizes, starts + 1, bins));
  char* for_scan = on_device<char>(scan_bytes);
  require(cudaMemset(starts, 0, sizeof(int)));

  std::vector<Cell<Real>> last(room);
  int n = 0;
  for (int run = 0; run < RUNS; run++) {
    const auto begin = std::chrono::steady_clock::now();
    n = first.size();
    require(cudaMemcpy(cells, first.data(), n * BYTES, cudaMemcpyHostToDevice));
    require(cudaMemcpy(count, &n, sizeof n, cudaMemcpyHostToDevice));
    for (int hour = 0; hour < hours; hour++) {
      for_each_cell(divide<Real>, n, cells, hour, room, count);
      require(cudaMemcpy(&n, count, sizeof n, cudaMemcpyDeviceToHost));
      if (n > room) require(cudaErrorMemoryAllocation);
      for (int step = 0; step < steps_per_hour; step++) {
        require(cudaMemsetAsync(sizes, 0, bins * sizeof(int)));
        for_each_cell(take_tickets<Real>, n, cells, side, sizes, tickets);
        require(cub::DeviceScan::InclusiveSum(for_scan, scan_bytes, sizes, starts + 1, bins));
        for_each_cell(line_up<Real>, n, cells, tickets, starts, sorted);
        for_each_cell(take_step<Real>, n, sorted, side, starts, Real(1) / steps_per_hour, cells);
      }
    }
    require(cudaGetLastError());
    require(cudaMemcpy(last.data(), cells, n * BYTES, cudaMemcpyDeviceToHost));
    const std::chrono::duration<double> taken = std::chrono::steady_clock::now() - begin;
    printf("%.6f\n", taken.count());
  }
  std::ofstream(to, std::ios::binary).write((char*)last.data(), n * BYTES);
}

int main(int, char** arguments) {
  const auto in_precision = atoi(arguments[1]) == 32 ? grow<float> : grow<double>;
  in_precision(atoi(arguments[2]), atoi(arguments[3]), arguments[4], arguments[5]);
}
