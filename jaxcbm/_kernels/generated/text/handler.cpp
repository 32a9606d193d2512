// The one function that XLA calls for every generated kernel, on a CPU or a GPU.
//
// Python registers each kernel under a number, with the addresses of its phases. A call names that
// number, and how many threads each phase has. This file needs nothing of CUDA: on a GPU Python
// also hands it the address of the driver's cuLaunchKernel.

#include <fenv.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>

#include "xla/ffi/api/c_api.h"

namespace {

constexpr int MOST_PHASES = 8;
constexpr int MOST_WORDS = 256;
constexpr int BUCKETS = 256;
constexpr unsigned BLOCK = 128;  // threads, on a GPU

typedef void CpuPhase(const int64_t* words, int member, int first, int end);
typedef int CudaLaunch(void* kernel, unsigned, unsigned, unsigned, unsigned, unsigned, unsigned,
                       unsigned shared_bytes, void* stream, void** parameters, void** extra);

struct Kernel {
  int64_t number;
  CudaLaunch* launch;  // null on a CPU
  void* phases[MOST_PHASES];
  Kernel* next;
};

// Kernels are only ever added, so readers need no lock.
Kernel* kernels[BUCKETS];

// One phase on a CPU. The calling thread and its helpers take chunks of it until none is left.
struct Job {
  CpuPhase* phase;
  const int64_t* words;
  int threads;
  int chunk;  // threads
  int64_t chunks_per_member;
  int64_t chunks;
  fenv_t rounding;
  int64_t taken;
  int64_t finished;
  int users;
};

void work_on(Job* job) {
  for (int64_t k; (k = __atomic_fetch_add(&job->taken, 1, __ATOMIC_RELAXED)) < job->chunks;) {
    const int first = k % job->chunks_per_member * job->chunk;
    const int end = job->threads - first < job->chunk ? job->threads : first + job->chunk;
    job->phase(job->words, k / job->chunks_per_member, first, end);
    __atomic_fetch_add(&job->finished, 1, __ATOMIC_RELEASE);
  }
}

// A helper may start long after the phase is over, so the last user frees the job.
void leave(Job* job) {
  if (__atomic_sub_fetch(&job->users, 1, __ATOMIC_ACQ_REL) == 0) free(job);
}

void help(void* data) {
  Job* job = (Job*)data;
  // Whether tiny numbers count as 0 must not depend on which thread takes a chunk.
  fenv_t own;
  fegetenv(&own);
  fesetenv(&job->rounding);
  work_on(job);
  fesetenv(&own);
  leave(job);
}

bool succeeded(XLA_FFI_CallFrame* frame, XLA_FFI_Error* error) {
  if (!error) return true;
  XLA_FFI_Error_Destroy_Args args = {XLA_FFI_Error_Destroy_Args_STRUCT_SIZE, nullptr, error};
  frame->api->XLA_FFI_Error_Destroy(&args);
  return false;
}

XLA_FFI_Error* failure(XLA_FFI_CallFrame* frame, const char* what, int64_t number) {
  char message[200];
  snprintf(message, sizeof message,
           "jaxcbm: %s %lld. Set JAXCBM_KERNELS=xla to run without generated kernels", what,
           (long long)number);
  XLA_FFI_Error_Create_Args args = {XLA_FFI_Error_Create_Args_STRUCT_SIZE, nullptr, message,
                                    XLA_FFI_Error_Code_INTERNAL};
  return frame->api->XLA_FFI_Error_Create(&args);
}

// The helpers come from XLA's own pool, so that two pools never compete for the cores. The caller
// only waits for chunks that have begun, and so finishes alone if the pool is busy.
void run_on_cpu(XLA_FFI_CallFrame* frame, CpuPhase* phase, const int64_t* words, int members,
                int threads, int chunk) {
  const int64_t chunks_per_member = (threads + chunk - 1) / chunk;
  // Waking a helper costs about as much as a chunk or two.
  const int64_t worth = (int64_t)members * threads / chunk / 2;
  int64_t pool = 1;
  XLA_FFI_ThreadPool_NumThreads_Args size = {XLA_FFI_ThreadPool_NumThreads_Args_STRUCT_SIZE,
                                             nullptr, frame->ctx, &pool};
  const bool shared =
      worth > 1 && succeeded(frame, frame->api->XLA_FFI_ThreadPool_NumThreads(&size));
  Job* job = shared && pool > 1 ? (Job*)malloc(sizeof(Job)) : nullptr;
  if (!job) {
    for (int member = 0; member < members; member++) phase(words, member, 0, threads);
    return;
  }
  const int workers = pool < worth ? pool : worth;
  *job = {phase, words, threads, chunk, chunks_per_member, members * chunks_per_member};
  job->users = workers;
  fegetenv(&job->rounding);
  for (int k = 1; k < workers; k++) {
    XLA_FFI_ThreadPool_Schedule_Args task = {XLA_FFI_ThreadPool_Schedule_Args_STRUCT_SIZE, nullptr,
                                             frame->ctx, help, job};
    if (!succeeded(frame, frame->api->XLA_FFI_ThreadPool_Schedule(&task))) leave(job);
  }
  work_on(job);
  while (__atomic_load_n(&job->finished, __ATOMIC_ACQUIRE) < job->chunks) sched_yield();
  leave(job);
}

XLA_FFI_Error* run_on_gpu(XLA_FFI_CallFrame* frame, CudaLaunch* launch, void* phase,
                          int64_t* words, int members, int threads) {
  XLA_FFI_Stream_Get_Args stream = {XLA_FFI_Stream_Get_Args_STRUCT_SIZE, nullptr, frame->ctx};
  if (XLA_FFI_Error* error = frame->api->XLA_FFI_Stream_Get(&stream)) return error;
  void* parameters[] = {words, &threads};
  const unsigned blocks = members * ((threads + BLOCK - 1) / BLOCK);
  const int code = launch(phase, blocks, 1, 1, BLOCK, 1, 1, 0, stream.stream, parameters, nullptr);
  return code ? failure(frame, "a kernel's launch failed with the CUDA error", code) : nullptr;
}

// What launch.py writes into a call's one attribute.
struct Plan {
  int64_t number;
  int64_t rank;  // of the first result, without the axes of any `vmap`
  int64_t phases;
  struct {
    int64_t threads;
    int64_t chunk;
  } phase[MOST_PHASES];
  int64_t sizes;  // how many follow
  int64_t size[1];
};

}  // namespace

// Only one thread at a time may call this.
extern "C" void jaxcbm_register(int64_t number, void* launch, void** phases, int count) {
  Kernel** bucket = kernels + number % BUCKETS;
  Kernel* kernel = (Kernel*)calloc(1, sizeof(Kernel));
  *kernel = {number, (CudaLaunch*)launch, {}, *bucket};
  for (int k = 0; k < count; k++) kernel->phases[k] = phases[k];
  __atomic_store_n(bucket, kernel, __ATOMIC_RELEASE);
}

extern "C" XLA_FFI_Error* jaxcbm_handler(XLA_FFI_CallFrame* frame) {
  if (frame->extension_start && frame->extension_start->type == XLA_FFI_Extension_Metadata) {
    XLA_FFI_Metadata* metadata = ((XLA_FFI_Metadata_Extension*)frame->extension_start)->metadata;
    metadata->api_version = {XLA_FFI_Api_Version_STRUCT_SIZE, nullptr, XLA_FFI_API_MAJOR,
                             XLA_FFI_API_MINOR};
    // XLA may then record the launches in a CUDA graph, together with its own.
    metadata->traits = XLA_FFI_HANDLER_TRAITS_COMMAND_BUFFER_COMPATIBLE;
    return nullptr;
  }
  const Plan* plan = (const Plan*)((XLA_FFI_Array*)frame->attrs.attrs[0])->data;
  Kernel* kernel = __atomic_load_n(kernels + plan->number % BUCKETS, __ATOMIC_ACQUIRE);
  while (kernel && kernel->number != plan->number) kernel = kernel->next;
  if (!kernel) return failure(frame, "this process has not built the kernel", plan->number);

  // A phase gets the sizes, and then the addresses of the operands and of the results.
  int64_t words[MOST_WORDS];
  int64_t used = 0;
  const int64_t wanted = plan->sizes + frame->args.size + frame->rets.size;
  if (wanted > MOST_WORDS) return failure(frame, "a kernel has too many arguments:", wanted);
  for (const int64_t* size = plan->size; used < plan->sizes; used++) words[used] = size[used];
  for (int k = 0; k < frame->args.size; k++) {
    words[used++] = (int64_t)((XLA_FFI_Buffer*)frame->args.args[k])->data;
  }
  for (int k = 0; k < frame->rets.size; k++) {
    words[used++] = (int64_t)((XLA_FFI_Buffer*)frame->rets.rets[k])->data;
  }
  const XLA_FFI_Buffer* result = (XLA_FFI_Buffer*)frame->rets.rets[0];
  int members = 1;
  for (int axis = 0; axis < result->rank - plan->rank; axis++) members *= result->dims[axis];

  for (int k = 0; k < plan->phases; k++) {
    const int threads = plan->phase[k].threads;
    if (members == 0 || threads == 0) continue;
    void* phase = kernel->phases[k];
    if (!kernel->launch) {
      run_on_cpu(frame, (CpuPhase*)phase, words, members, threads, plan->phase[k].chunk);
      continue;
    }
    XLA_FFI_Error* error = run_on_gpu(frame, kernel->launch, phase, words, members, threads);
    if (error) return error;
  }
  return nullptr;
}
