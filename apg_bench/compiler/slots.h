// Where a thread keeps its tape and its frame: in tensors [block, slot, thread]. A warp's loads then coalesce, and a
// slot's address is a constant offset. A thread's own memory would be reserved for every thread that the GPU could hold.

struct Slot {
    float value, of_other_threads[BLOCK - 1];
    FUNCTION operator float&() { return value; }
    FUNCTION float operator=(float x) { return value = x; }
    FUNCTION float operator=(const Slot& other) { return value = other.value; }
    FUNCTION float operator+=(float x) { return value += x; }
    FUNCTION float operator-=(float x) { return value -= x; }
    FUNCTION float operator*=(float x) { return value *= x; }
};
typedef Slot* Slots;
typedef Slot* __restrict Frame;

FUNCTION static Slots own_slots(float* tensor, long long slots) {
    return (Slots)(tensor + blockIdx.x * slots * BLOCK + threadIdx.x);
}

// A pass takes its frame as its last parameter.
#define LAST_PARAMETER Slots frame
#define FRAME(name, size) const Slots name = frame; const int live = 1
