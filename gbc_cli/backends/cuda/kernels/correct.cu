// From stored frames to binned line integrals, as backends/correction.py defines them.
//
// Arrays are [frame][height][columns], with a thread for each pixel written. A frame holds only
// its `stored_rows` (a start and a stop), moved up to row 0. Until it is repaired, an unusable
// pixel is +infinity if it would be opaque and otherwise NaN.

#define UNUSABLE_OPAQUE __int_as_float(0x7f800000)
#define UNUSABLE __int_as_float(0x7fc00000)

__device__ inline float stored(const void* frames, int are_floats, long long index) {
    return are_floats ? ((const float*)frames)[index] : ((const unsigned short*)frames)[index];
}

__device__ inline bool is_finite(float value) { return fabsf(value) < UNUSABLE_OPAQUE; }

// Subtracts the pattern, a whole image, from line integrals, and marks those out of range.
extern "C" __global__ void
mark_line_integrals(float* __restrict__ marked, const void* __restrict__ frames,
                    const int* __restrict__ stored_rows, const float* __restrict__ pattern,
                    int has_pattern, int are_floats, int height, int columns, float largest) {
    const int column = blockIdx.x * blockDim.x + threadIdx.x;
    const int row = blockIdx.y * blockDim.y + threadIdx.y;
    const int frame = blockIdx.z;
    if (column >= columns || row >= stored_rows[2 * frame + 1] - stored_rows[2 * frame]) return;

    const long long index = ((long long)frame * height + row) * columns + column;
    float value = stored(frames, are_floats, index);
    if (has_pattern) value -= pattern[(stored_rows[2 * frame] + row) * columns + column];
    marked[index] = fabsf(value) <= largest ? value : UNUSABLE;
}

// Turns counts into line integrals. `dark` and the flats are whole images. For each frame,
// `earlier` has the number of the first of its two flats, and `blends` has their weights.
extern "C" __global__ void
flat_field(float* __restrict__ marked, const void* __restrict__ frames,
           const int* __restrict__ stored_rows, const float* __restrict__ blends,
           const int* __restrict__ earlier, const float* __restrict__ dark,
           const float* __restrict__ flats, int flat_pixels, int are_floats, int height,
           int columns, float saturation, float min_transmission, float zinger_threshold) {
    const int column = blockIdx.x * blockDim.x + threadIdx.x;
    const int row = blockIdx.y * blockDim.y + threadIdx.y;
    const int frame = blockIdx.z;
    const int top = stored_rows[2 * frame], rows = stored_rows[2 * frame + 1] - top;
    if (column >= columns || row >= rows) return;

    const long long start = (long long)frame * height * columns;
    const float* first_flat = flats + (long long)earlier[frame] * flat_pixels;
    const float* second_flat = first_flat + flat_pixels;
    const auto marked_transmission = [&](int r, int c) {
        const int pixel = (top + r) * columns + c;
        const float counts = stored(frames, are_floats, start + r * columns + c);
        const float flat =
            blends[2 * frame] * first_flat[pixel] + blends[2 * frame + 1] * second_flat[pixel];
        const float transmission = (counts - dark[pixel]) / flat;
        if (!is_finite(transmission)) return UNUSABLE;
        if (transmission <= 0.0f) return UNUSABLE_OPAQUE;
        return counts < saturation ? transmission : UNUSABLE;
    };

    float transmission = marked_transmission(row, column);
    if (is_finite(transmission) && is_finite(zinger_threshold)) {
        int usable = 0, bright = 0;  // both count the pixel itself
        for (int r = max(row - 1, 0); r < min(row + 2, rows); ++r)
            for (int c = max(column - 1, 0); c < min(column + 2, columns); ++c) {
                const float neighbour = marked_transmission(r, c);
                usable += is_finite(neighbour);
                bright += is_finite(neighbour) && neighbour >= transmission - zinger_threshold;
            }
        if (usable >= 3 && bright <= 2) transmission = UNUSABLE;
    }
    marked[start + row * columns + column] =
        is_finite(transmission) ? -logf(fmaxf(transmission, min_transmission)) : transmission;
}

__device__ inline float repaired(const float* __restrict__ image, int rows, int columns, int row,
                                 int column, float opaque) {
    for (int reach = 1; reach <= 2; ++reach) {
        float sum = 0.0f;
        int usable = 0;
        for (int r = max(row - reach, 0); r <= min(row + reach, rows - 1); ++r)
            for (int c = max(column - reach, 0); c <= min(column + reach, columns - 1); ++c)
                if (is_finite(image[r * columns + c])) {
                    sum += image[r * columns + c];
                    ++usable;
                }
        if (usable) return sum / usable;
    }
    return image[row * columns + column] == UNUSABLE_OPAQUE ? opaque : 0.0f;
}

// Repairs, applies a polynomial with no constant term, and averages each bin.
extern "C" __global__ void
repair_and_bin(float* __restrict__ binned, unsigned long long* __restrict__ repairs,
               const float* __restrict__ marked, const int* __restrict__ stored_rows,
               const float* __restrict__ polynomial, int degree, int height, int columns,
               int binned_height, int binned_columns, int bin_rows, int bin_columns, float opaque,
               float largest) {
    const int j = blockIdx.x * blockDim.x + threadIdx.x;
    const int i = blockIdx.y * blockDim.y + threadIdx.y;
    const int frame = blockIdx.z;
    const int rows = stored_rows[2 * frame + 1] - stored_rows[2 * frame];
    const int top = i * bin_rows, bottom = min(top + bin_rows, rows);
    const int left = j * bin_columns, right = min(left + bin_columns, columns);
    if (top >= bottom || left >= right) return;

    const float* image = marked + (long long)frame * height * columns;
    float sum = 0.0f;
    for (int row = top; row < bottom; ++row)
        for (int column = left; column < right; ++column) {
            float value = image[row * columns + column];
            if (!is_finite(value)) {
                value = repaired(image, rows, columns, row, column, opaque);
                atomicAdd(repairs, 1ULL);
            }
            float hardened = 0.0f;
#pragma unroll 1
            for (int power = degree; power >= 1; --power)
                hardened = (hardened + polynomial[power - 1]) * value;
            sum += fminf(fmaxf(hardened, -largest), largest);
        }
    binned[((long long)frame * binned_height + i) * binned_columns + j] =
        sum / ((bottom - top) * (right - left));
}
