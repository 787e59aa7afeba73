// Runs CUDA C on the CPU. Blocks run in turn; each thread is a fiber that pauses at barriers.
// Shared memory is this library's thread-local storage, filled with NaN before every block.
#include <link.h>
#include <setjmp.h>
#include <signal.h>
#include <ucontext.h>

#include <cmath>
#include <cstring>
#include <functional>
#include <string>
#include <type_traits>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __launch_bounds__(...)
#define __shared__ static thread_local
#define __syncthreads() emulator::pause_at(__LINE__)

using std::exp;
using std::fabs;
using std::fma;
using std::fmax;
using std::ldexp;
using std::log;
using std::rint;
using std::trunc;
struct Index { unsigned x, y, z; };
static Index threadIdx, blockIdx, blockDim, gridDim;

inline void sincospi(double t, double* sine, double* cosine) { sincos(M_PI * t, sine, cosine); }
inline void sincospif(float t, float* sine, float* cosine) {
    *sine = std::sin(M_PI * t), *cosine = std::cos(M_PI * t);
}

inline long long __double_as_longlong(double value) {
    long long bits;
    return std::memcpy(&bits, &value, sizeof bits), bits;
}

template <typename Unsigned>
inline Unsigned atomicAdd(Unsigned* sum, Unsigned share) {
    return (*sum += share) - share;  // fibers switch only at barriers
}

namespace emulator {

enum Outcome { FINE, DIVERGENT_BARRIER, OUT_OF_BOUNDS };
constexpr int FINISHED = -1, MAX_THREADS = 1024, STACK_BYTES = 32768;

struct Fiber { jmp_buf state; int line; bool started; char stack[STACK_BYTES]; };
static Fiber fibers[MAX_THREADS];
static jmp_buf scheduler;
static sigjmp_buf on_fault;
static std::function<void()> body;

[[gnu::noinline]] static void pause_at(int line) {
    Fiber& self = fibers[threadIdx.x];
    self.line = line;
    if (!_setjmp(self.state)) _longjmp(scheduler, 1);
}

static void fiber_main() {
    for (;;) body(), pause_at(FINISHED);
}

// ucontext starts a fiber; setjmp switches, since it makes no system call.
[[gnu::noinline]] static void resume(Fiber& fiber) {
    if (_setjmp(scheduler)) return;
    if (fiber.started) _longjmp(fiber.state, 1);
    fiber.started = true;
    static ucontext_t context;
    getcontext(&context);
    context.uc_stack = {fiber.stack, 0, STACK_BYTES};
    makecontext(&context, fiber_main, 0);
    setcontext(&context);
}

static thread_local char anchor;
static char* shared_memory;
static size_t shared_bytes;

static int find_shared_memory(dl_phdr_info* library, size_t, void*) {
    for (int i = 0; i < library->dlpi_phnum; ++i) {
        char* start = static_cast<char*>(library->dlpi_tls_data);
        size_t bytes = library->dlpi_phdr[i].p_memsz;
        if (library->dlpi_phdr[i].p_type == PT_TLS && start <= &anchor && &anchor < start + bytes) {
            shared_memory = start, shared_bytes = bytes;
        }
    }
    return 0;
}

static Outcome run_block(bool reverse) {
    std::memset(shared_memory, 0xFF, shared_bytes);
    for (;;) {
        for (unsigned i = 0; i < blockDim.x; ++i) {
            threadIdx = {reverse ? blockDim.x - 1 - i : i, 0, 0};
            resume(fibers[threadIdx.x]);
        }
        for (unsigned i = 1; i < blockDim.x; ++i) {
            if (fibers[i].line != fibers[0].line) return DIVERGENT_BARRIER;
        }
        if (fibers[0].line == FINISHED) return FINE;
    }
}

static Outcome run_grid(bool reverse) {
    const size_t blocks = size_t(gridDim.x) * gridDim.y * gridDim.z;
    for (size_t i = 0; i < blocks; ++i) {
        const size_t n = reverse ? blocks - 1 - i : i, rest = n / gridDim.x;
        blockIdx = {unsigned(n % gridDim.x), unsigned(rest % gridDim.y), unsigned(rest / gridDim.y)};
        if (Outcome outcome = run_block(reverse)) return outcome;
    }
    return FINE;
}

// Guard pages turn a stray global access into SIGSEGV; the compiler's bounds checks turn a stray
// shared one into SIGILL or SIGTRAP.
static Outcome run_guarded(bool reverse) {
    *static_cast<volatile char*>(&anchor) = 0;
    dl_iterate_phdr(find_shared_memory, nullptr);
    constexpr int SIGNALS[] = {SIGSEGV, SIGILL, SIGTRAP};
    struct sigaction action = {}, previous[3];
    action.sa_handler = [](int) { siglongjmp(on_fault, 1); };
    for (int i = 0; i < 3; ++i) sigaction(SIGNALS[i], &action, &previous[i]);
    const Outcome outcome = sigsetjmp(on_fault, 1) ? OUT_OF_BOUNDS : run_grid(reverse);
    for (int i = 0; i < 3; ++i) sigaction(SIGNALS[i], &previous[i], nullptr);
    if (outcome != FINE) for (Fiber& fiber : fibers) fiber.started = false;
    return outcome;
}

template <typename... Parameters, size_t... I>
void call(void (*kernel)(Parameters...), void** arguments, std::index_sequence<I...>) {
    kernel(*static_cast<Parameters*>(arguments[I])...);
}

template <typename... Parameters>
int launch(void (*kernel)(Parameters...), const unsigned* shape, void** arguments, int reverse) {
    gridDim = {shape[0], shape[1], shape[2]}, blockDim = {shape[3], 1, 1};
    body = [=] { call(kernel, arguments, std::index_sequence_for<Parameters...>()); };
    return run_guarded(reverse);
}

// NumPy's name for a type, after "*" for a pointer that is read and "&" for one that is written.
// A struct counts as its members, which are ints unless it has an array `of`.
template <typename T> auto member(int) -> std::decay_t<decltype(std::declval<T>().of[0])>;
template <typename T> auto member(...) -> std::conditional_t<std::is_class_v<T>, int, T>;

template <typename T> std::string describe() {
    using Target = std::remove_pointer_t<T>;
    using Scalar = decltype(member<std::remove_cv_t<Target>>(0));
    const char* mark = !std::is_pointer_v<T> ? "" : std::is_const_v<Target> ? "*" : "&";
    const std::string kind = std::is_floating_point_v<Scalar> ? "float" : "int";
    return mark + kind + std::to_string(8 * sizeof(Scalar)) + " ";
}

template <typename... Parameters> const char* signature(void (*)(Parameters...)) {
    static std::string text;
    return (text = (describe<Parameters>() + ...)).c_str();
}

}  // namespace emulator

#define EXPORT_KERNEL(number, ...)                                                          \
    extern "C" int launch_##number(const unsigned* shape, void** arguments, int reverse) {  \
        return emulator::launch(__VA_ARGS__, shape, arguments, reverse);                    \
    }                                                                                       \
    extern "C" const char* signature_##number() { return emulator::signature(__VA_ARGS__); }
