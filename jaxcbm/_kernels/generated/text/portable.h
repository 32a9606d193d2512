// What differs between a C++ compiler and NVRTC. It stands at the top of every kernel.
//
// A kernel is a list of phases. A phase is a function of one thread's number, and its threads
// neither wait for each other nor share memory. So a GPU runs them all at once, and a CPU in loops.

#ifdef __CUDACC__

#define INLINE __device__ __forceinline__

// Returns the counter's value from before.
INLINE int add_atomically(int* counter, int amount) { return atomicAdd(counter, amount); }
INLINE int lowest_bit(unsigned bits) { return __ffs(bits) - 1; }

// The members of a `vmap` have their blocks one after another.
#define PHASE(name)                                                            \
  extern "C" __global__ void phase_##name(const Call call, int threads) {      \
    const int blocks = (threads + blockDim.x - 1) / blockDim.x;                \
    const int thread = blockIdx.x % blocks * blockDim.x + threadIdx.x;         \
    if (thread < threads) name(arguments(call, blockIdx.x / blocks), thread);  \
  }

#else

#define INLINE inline __attribute__((always_inline))

INLINE int add_atomically(int* counter, int amount) {
  return __atomic_fetch_add(counter, amount, __ATOMIC_RELAXED);
}
INLINE int lowest_bit(unsigned bits) { return __builtin_ctz(bits); }

#define PHASE(name)                                                                  \
  extern "C" void phase_##name(const Call* call, int member, int first, int end) {   \
    const Arguments own = arguments(*call, member);                                  \
    for (int thread = first; thread < end; thread++) name(own, thread);              \
  }

#endif

template <class T> INLINE T lesser(T a, T b) { return a < b ? a : b; }
template <class T> INLINE T greater(T a, T b) { return a > b ? a : b; }
