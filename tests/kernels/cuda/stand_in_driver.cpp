// A libcuda.so.1 that runs nothing. It prints what it gets, one JSON object a line, and refuses what the driver's
// documentation says that the driver refuses.
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <string>
#include <vector>

enum { SUCCESS = 0, INVALID_VALUE = 1, NOT_INITIALIZED = 3, INVALID_DEVICE = 101, INVALID_IMAGE = 200,
       INVALID_CONTEXT = 201, INVALID_HANDLE = 400, NOT_FOUND = 500 };
constexpr int OPT_IN_LIMIT = 101376, MAX_DYNAMIC_SHARED_SIZE_BYTES = 8;

struct Function {
    std::string name;
    intptr_t context;
    int shared_limit = 48 * 1024;
};

static bool started;
static thread_local std::vector<intptr_t> contexts;

extern "C" {
// The test sets these. A real driver reads each parameter's size from the binary.
int next_launch_status;
char parameter_sizes[32];

int cuInit(unsigned flags) { return started = flags == 0, started ? SUCCESS : INVALID_VALUE; }
int cuDriverGetVersion(int* version) { return *version = 99000, SUCCESS; }

int cuDeviceGet(int* device, int ordinal) {
    *device = 70 + ordinal;
    return !started ? NOT_INITIALIZED : ordinal < 2 ? SUCCESS : INVALID_DEVICE;
}

int cuDeviceGetAttribute(int* value, int attribute, int device) {
    *value = attribute == 75 ? 8 : attribute == 76 ? 9 : attribute == 16 ? 36 : attribute == 97 ? OPT_IN_LIMIT : 0;
    return device < 70 ? INVALID_DEVICE : *value ? SUCCESS : INVALID_VALUE;
}

int cuDevicePrimaryCtxRetain(intptr_t* context, int device) { return *context = 1000 + device - 70, SUCCESS; }
int cuCtxPushCurrent(intptr_t context) { return contexts.push_back(context), SUCCESS; }

int cuCtxPopCurrent(intptr_t* context) {
    if (contexts.empty()) return INVALID_CONTEXT;
    *context = contexts.back();
    return contexts.pop_back(), SUCCESS;
}

int context_depth() { return contexts.size(); }

int cuModuleLoadData(intptr_t* module, const char* image) {
    if (contexts.empty()) return INVALID_CONTEXT;
    if (memcmp(image, "\177ELF", 4) && !strstr(image, ".target sm_")) return INVALID_IMAGE;
    printf("{\"loaded_in\": %ld}\n", *module = contexts.back());
    return fflush(stdout);
}

int cuModuleGetFunction(Function** function, intptr_t module, const char* name) {
    return *function = new Function{name, module}, SUCCESS;
}

int cuFuncSetAttribute(Function* function, int attribute, int value) {
    if (attribute != MAX_DYNAMIC_SHARED_SIZE_BYTES || value > OPT_IN_LIMIT) return INVALID_VALUE;
    return function->shared_limit = value, SUCCESS;
}

int cuLaunchKernel(Function* function, unsigned grid_x, unsigned grid_y, unsigned grid_z, unsigned block_x,
                   unsigned block_y, unsigned block_z, unsigned shared_bytes, intptr_t stream, void** parameters,
                   void** extra) {
    if (const int status = next_launch_status) return next_launch_status = 0, status;
    if (contexts.empty()) return INVALID_CONTEXT;
    if (contexts.back() != function->context) return INVALID_HANDLE;
    if (extra || int(shared_bytes) > function->shared_limit) return INVALID_VALUE;
    printf("{\"name\": \"%s\", \"context\": %ld, \"grid\": [%u, %u, %u], \"block\": [%u, %u, %u], \"shared\": %u, "
           "\"stream\": %ld, \"arguments\": [", function->name.c_str(), contexts.back(), grid_x, grid_y, grid_z,
           block_x, block_y, block_z, shared_bytes, stream);
    for (int i = 0; parameter_sizes[i]; ++i) {
        const long value = parameter_sizes[i] == '4' ? *(int32_t*)parameters[i] : *(int64_t*)parameters[i];
        printf("%s%ld", i ? ", " : "", value);
    }
    puts("]}");
    return fflush(stdout);
}

// How the bindings find every other entry point.
int cuGetProcAddress_v2(const char* name, void** address, int, uint64_t, int*) {
#define OFFER(function) if (!strcmp(name, #function)) return *address = (void*)function, SUCCESS;
    OFFER(cuInit) OFFER(cuDriverGetVersion) OFFER(cuDeviceGet) OFFER(cuDeviceGetAttribute)
    OFFER(cuDevicePrimaryCtxRetain) OFFER(cuCtxPushCurrent) OFFER(cuCtxPopCurrent) OFFER(cuModuleLoadData)
    OFFER(cuModuleGetFunction) OFFER(cuFuncSetAttribute) OFFER(cuLaunchKernel)
    return *address = nullptr, NOT_FOUND;
}
}
