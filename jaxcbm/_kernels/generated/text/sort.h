// A stable counting sort of the cells by the keys of their bins.
//
// Atomic counters give each cell a place within its bin, in whatever order the threads arrive. The
// cells of each bin are then ranked by their slots, so the result is always the same.
//
// Where a key's cells start is the sum of all counts before it. That sum is taken over a tree: TILE
// keys make a tile, FAN tiles a group, and FAN groups a region. The counts of all four levels lie
// in one array, in that order.

INLINE int* tile_counts(const Arguments& a) { return a.counts + a.tiles * TILE; }
INLINE int* group_counts(const Arguments& a) { return tile_counts(a) + a.tiles; }
INLINE int* region_counts(const Arguments& a) { return group_counts(a) + a.tiles / FAN + 1; }

INLINE void clear_counts(const Arguments& a, int thread) { a.counts[thread] = 0; }

INLINE void count_cells(const Arguments& a, int slot) {
  a.place[slot] = add_atomically(a.counts + a.key[slot], 1);
}

INLINE int sum_of(const int* counts, int first, int end) {
  int sum = 0;
  for (int k = first; k < end; k++) sum += counts[k];
  return sum;
}

INLINE void count_tiles(const Arguments& a, int tile) {
  const int cells = sum_of(a.counts + tile * TILE, 0, TILE);
  if (cells == 0) return;
  tile_counts(a)[tile] = cells;
  add_atomically(group_counts(a) + tile / FAN, cells);
  add_atomically(region_counts(a) + tile / FAN / FAN, cells);
}

INLINE void find_starts(const Arguments& a, int tile) {
  const int group = tile / FAN;
  const int region = group / FAN;
  int before = sum_of(region_counts(a), 0, region);
  before += sum_of(group_counts(a), region * FAN, group);
  before += sum_of(tile_counts(a), group * FAN, tile);
  for (int key = tile * TILE; key < (tile + 1) * TILE; key++) {
    a.start[key] = before;
    before += a.counts[key];
  }
}

INLINE void fill_bins(const Arguments& a, int slot) {
  a.arrivals[a.start[a.key[slot]] + a.place[slot]] = slot;
}

INLINE void rank_cells(const Arguments& a, int slot) {
  const int key = a.key[slot];
  const int first = a.start[key];
  const int end = a.start[key + 1];
  int place = first;
  for (int k = first; k < end; k++) place += a.arrivals[k] < slot;
  a.place[slot] = place;
  a.order[place] = slot;
}

INLINE void copy_in_order(const Arguments& a, int place) {
  const int slot = a.order[place];
  // Coordinates count from one of the cells, so a tissue far from the origin loses no digits.
  const int middle = a.order[a.start[a.keys] / 2];
  Ball<float> ball = {};
  float extent = 0;
  float period = 0;
  for (int axis = 0; axis < DIMENSION; axis++) {
    const long long row = (long long)axis * a.rows;
    ball.centre[axis] = a.position[row + slot] - a.position[row + middle];
    extent = greater(extent, greater(ball.centre[axis], -ball.centre[axis]));
#if PERIODIC
    period += a.periods[axis];
    a.sorted_bins[row + place] = a.bins[row + slot];
#endif
  }
  const float radius = a.search_radius[slot];
  ball.radius = radius + ROUNDING * (extent + radius + period);
  a.sorted_key[place] = a.key[slot];
#if WALKS
  // A GPU's thread reads a whole ball with one load.
  ((Ball<float>*)a.balls)[place] = ball;
#else
  // A CPU reads one coordinate of several balls with one load.
  for (long long axis = 0; axis < 3; axis++) a.balls[axis * a.padded + place] = ball.centre[axis];
  a.balls[3ll * a.padded + place] = ball.radius;
#endif
}
