// Makhoul's cosine transform along one axis of a dense volume, around a real FFT of the same length.
//
// A launch takes `count` lines from `first` on, of which those past `total` are zeros. Neighbours
// along the axis are `stride` apart. Each kernel undoes itself if `inverse` is set.

// A thread's place. Neighbouring threads are neighbours in the volume.
struct Place {
    int line, k;

    __device__ explicit Place(int stride) {
        const int x = blockIdx.x * blockDim.x + threadIdx.x;
        const int y = blockIdx.y * blockDim.y + threadIdx.y;
        line = stride == 1 ? y : x;
        k = stride == 1 ? x : y;
    }
};

__device__ inline long long start_of(int line, int length, int stride) {
    return (long long)(line / stride) * length * stride + line % stride;
}

// From the volume to `lines`: the even samples, and then the odd ones backwards.
extern "C" __global__ void
interleave(float* __restrict__ lines, float* __restrict__ volume, int first, int count, int total,
           int length, int stride, int inverse) {
    const Place at(stride);
    if (at.line >= count || at.k >= length) return;
    float& slot = lines[at.line * length + (at.k % 2 ? length - 1 - at.k / 2 : at.k / 2)];
    if (first + at.line >= total) {
        slot = 0.0f;
        return;
    }
    float& voxel = volume[start_of(first + at.line, length, stride) + (long long)at.k * stride];
    if (inverse) voxel = slot;
    else slot = voxel;
}

// From the lines' `spectra` to the volume. Frequency k, times its complex factor, holds the
// coefficients k and length - k.
extern "C" __global__ void
twiddle(float* __restrict__ spectra, float* __restrict__ volume, const float* __restrict__ factors,
        int first, int count, int total, int length, int stride, int inverse) {
    const Place at(stride);
    if (at.line >= count || 2 * at.k > length) return;
    float* z = spectra + 2 * (at.line * (length / 2 + 1) + at.k);
    if (first + at.line >= total) {
        z[0] = z[1] = 0.0f;
        return;
    }
    float* line = volume + start_of(first + at.line, length, stride);
    const long long low = (long long)at.k * stride, high = (long long)(length - at.k) * stride;
    const float real = factors[2 * at.k], imaginary = factors[2 * at.k + 1];
    if (inverse) {
        const float a = line[low], b = at.k ? -line[high] : 0.0f;
        z[0] = a * real - b * imaginary;
        z[1] = a * imaginary + b * real;
    } else {
        if (at.k) line[high] = -(z[0] * imaginary + z[1] * real);
        line[low] = z[0] * real - z[1] * imaginary;
    }
}
