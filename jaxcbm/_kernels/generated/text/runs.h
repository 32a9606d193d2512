// Where a cell's neighbours lie among the cells that sort.h has sorted. See bins.py for the keys.
//
// A cell's number in the sorted order is its place. The places of consecutive keys form a run.

// A cell in float32, with a search radius that is widened so that rounding hides no neighbour.
// `Number` is a float, or a vector of the floats of several cells.
template <class Number> struct alignas(4 * sizeof(Number)) Ball {
  Number centre[3];
  Number radius;
};

// How far the other cell's ball is from reaching this one's: at most 0 for a neighbour.
template <class Number>
INLINE Number gap(const Arguments& a, const Ball<float>& own, const Ball<Number>& other) {
  const Number reach = other.radius + own.radius;
  Number squared = {};
  for (int axis = 0; axis < DIMENSION; axis++) {
    Number offset = other.centre[axis] - own.centre[axis];
#if PERIODIC
    // Adding and taking away 1.5 * 2**23 rounds to a whole number. An open axis has the period 0.
    const Number turns = (offset * a.periods[DIMENSION + axis] + 12582912.0f) - 12582912.0f;
    offset -= turns * a.periods[axis];
#endif
    squared += offset * offset;
  }
  return squared - reach * reach;
}

constexpr int COLUMNS = DIMENSION == 3 ? 9 : DIMENSION == 2 ? 3 : 1;

// The key of a bin next to the cell's. The digits of `number` in base 3 say which, for each axis.
INLINE int adjacent_key(const Arguments& a, int place, int number) {
  const int strides[3] = {a.plane_stride, a.row_stride, 1};
  unsigned key = a.sorted_key[place];
  for (int axis = DIMENSION - 1; axis >= 0; axis--, number /= 3) {
    int step = number % 3 - 1;
#if PERIODIC
    const int bin = a.sorted_bins[(long long)axis * a.rows + place];
    if (a.wraps[axis]) step = (bin + step + a.wraps[axis]) % a.wraps[axis] - bin;
#endif
    key += unsigned(step) * unsigned(strides[3 - DIMENSION + axis]);
  }
  return key & (a.keys - 1);
}

INLINE bool is_at_periodic_border(const Arguments& a, int place) {
  bool found = false;
#if PERIODIC
  for (int axis = 0; axis < DIMENSION; axis++) {
    const int bin = a.sorted_bins[(long long)axis * a.rows + place];
    found |= a.wraps[axis] && (bin == 0 || bin == a.wraps[axis] - 1);
  }
#endif
  return found;
}

// The slices of a column that may hold neighbours, counted from that of the cell itself.
struct Slices {
  int lowest = -SLICES;
  int number = 2 * SLICES + 1;
};

// Calls visit(first, end) for runs of places that hold each of the cell's neighbours once.
// slices_of(column) gives the `Slices` of each of the columns round the cell.
template <class SlicesOf, class Visit>
INLINE void for_each_run(const Arguments& a, int place, SlicesOf slices_of, Visit visit) {
  // Across a periodic border the keys of adjacent bins jump, so there each bin is a run of its own.
  const bool bin_by_bin = is_at_periodic_border(a, place);
  const int runs = bin_by_bin ? 3 * COLUMNS : COLUMNS;
  for (int run = 0; run < runs; run++) {
    int key;
    int keys_left;
    if (bin_by_bin) {
      key = adjacent_key(a, place, run);
      keys_left = 1;
      // With under three bins to a period, or by chance, a key comes up twice.
      for (int earlier = 0; earlier < run; earlier++) {
        if (adjacent_key(a, place, earlier) == key) keys_left = 0;
      }
    } else {
      const Slices slices = slices_of(run);
      key = (adjacent_key(a, place, 3 * run + 1) + slices.lowest) & (a.keys - 1);
      keys_left = slices.number;
    }
    // A run that passes the last key goes on with the first.
    while (keys_left > 0) {
      const int end = lesser(key + keys_left, a.keys);
      visit(a.start[key], a.start[end]);
      keys_left -= end - key;
      key = 0;
    }
  }
}
