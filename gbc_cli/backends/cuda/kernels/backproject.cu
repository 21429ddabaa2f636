// Backprojection into a volume [z][y][x] from images [view][row][column] of at least 2 x 2 pixels.
//
// A thread owns RUN voxels along z and sums every view of the launch in registers, so a voxel is
// read and written once. Neighbouring threads own neighbouring x.

constexpr int RUN = 8;
constexpr int BLOCK_THREADS = 256;

// One view. Each vector takes a voxel's (x, y, z, 1) to its place as seen from the source, in
// units of the source's radius. The area is in those units too.
struct Pose {
    float4 right, up, depth;
    float area;
    float ramp_middle, ramp_slope;  // from `claim_ramp`
    float heaviest;                 // the limit of the half-fan weight
};

// As in backends/weights.py.
enum WeightCode { GBC, INVERSE_DEPTH, INVERSE_DEPTH_SQUARED, NONE, HALF_FAN };

// Two neighbouring pixels along one axis, and their shares of a sample.
struct Taps {
    int first;
    float low, high;
};

// Linear interpolation that fades to zero beyond the pixels, with no branch and no stray load.
// A texture's weights would have only eight bits.
__device__ inline Taps taps(float position, int length) {
    const float first = fminf(fmaxf(floorf(position), 0.0f), length - 2.0f);
    const float past = position - first;
    return {(int)first, __saturatef(1.0f - fabsf(past)), __saturatef(1.0f - fabsf(past - 1.0f))};
}

// The same in fewer instructions, for a position known to lie between two pixels.
__device__ inline Taps inner_taps(float position) {
    const int first = (int)position;
    return {first, 1.0f - (position - first), position - first};
}

// Whether everything from one position to another lies off the same end of the pixels.
__device__ inline bool misses(float from, float to, int length) {
    return fmaxf(from, to) <= -1.0f || fminf(from, to) >= length;
}

__device__ inline float sample(const float* __restrict__ image, int columns, Taps row,
                               Taps column) {
    const int pixel = row.first * columns + column.first;
    const float *below = image + pixel, *above = image + (pixel + columns);
    return row.low * (column.low * below[0] + column.high * below[1]) +
           row.high * (column.low * above[0] + column.high * above[1]);
}

__device__ inline float place(float4 map, float x, float y, float z) {
    return map.w + map.x * x + map.y * y + map.z * z;
}

__device__ inline float reciprocal(float depth) {
    return __fdividef(1.0f, fabsf(depth) < 1e-6f ? 1e-6f : depth);
}

__device__ inline float claim(float ramp) {
    const float x = __saturatef(ramp);
    return x * x * (3.0f - 2.0f * x);
}

// 2 c / (c l^2 + c' l'^2), given l l' = 2 depth - l^2.
__device__ inline float half_fan_weight(const Pose& pose, float depth, float distance_squared,
                                        float tangent) {
    const float rise = tangent * pose.ramp_slope;
    const float own = claim(pose.ramp_middle + rise), other = claim(pose.ramp_middle - rise);
    const float product = 2.0f * depth - distance_squared;
    const float scaled = own * distance_squared * distance_squared + other * product * product;
    return fminf(__fdividef(2.0f * own * distance_squared, fmaxf(scaled, 1e-20f)), pose.heaviest);
}

// The view's area times its VoxelWeight. Every thread takes the same branch.
__device__ inline float voxel_weight(int code, const Pose& pose, float depth,
                                     float distance_squared, float tangent) {
    const float area = pose.area;
    if (code == GBC) {
        // cos 2 theta + rho^2, given cos theta = depth / distance and the law of cosines for rho.
        const float scaled =
            2.0f * depth * depth + distance_squared * (distance_squared - 2.0f * depth);
        return __fdividef(area * distance_squared, fmaxf(scaled, 1e-20f));
    }
    if (code == HALF_FAN) return area * half_fan_weight(pose, depth, distance_squared, tangent);
    const float inverse = fabsf(reciprocal(depth));
    if (code == INVERSE_DEPTH_SQUARED) return area * inverse * inverse;
    return code == INVERSE_DEPTH ? area * inverse : area;
}

__device__ inline void add_run(float* __restrict__ volume, int ny, int nx, int x, int y, int z,
                               int stop, const float (&sums)[RUN]) {
    const long long slice = (long long)ny * nx;
    float* voxel = volume + z * slice + (long long)y * nx + x;
#pragma unroll
    for (int k = 0; k < RUN; ++k)
        if (z + k < stop && sums[k] != 0.0f) voxel[k * slice] += sums[k];
}

__device__ inline bool outside(float x, float y) { return x * x + y * y > 1.0f; }

// Both kernels add to slices [first, stop) of the columns within a disc, and the poses count z from
// `first`. An `image_step` of 0 lets one image serve every view.

// Adds upright views. Up is +z, so a run has one detector column and one weight.
// Images are zero wherever the tangent of the elevation exceeds `steepest`.
extern "C" __global__ void __launch_bounds__(BLOCK_THREADS)
backproject_upright(float* __restrict__ volume, const float* __restrict__ images,
                    const float4* __restrict__ poses, int ny, int nx, int first, int stop,
                    int views, int image_step, int rows, int columns, int weight_code,
                    float disc_x, float disc_y, float radii_per_x, float radii_per_y,
                    float rows_per_tangent, float columns_per_tangent, float principal_row,
                    float principal_column, float steepest, float blur) {
    const int x = blockIdx.x * blockDim.x + threadIdx.x;
    const int y = blockIdx.y * blockDim.y + threadIdx.y;
    const int z = blockIdx.z * RUN;
    if (x >= nx || y >= ny) return;
    if (outside((x - disc_x) * radii_per_x, (y - disc_y) * radii_per_y)) return;

    float sums[RUN] = {};
#pragma unroll 1
    for (int view = 0; view < views; ++view, images += image_step) {
        const Pose pose = ((const Pose*)poses)[view];
        const float right = pose.right.w + pose.right.x * x + pose.right.y * y;
        const float depth = pose.depth.w + pose.depth.x * x + pose.depth.y * y;
        const float bottom = pose.up.w + pose.up.z * z, top = bottom + pose.up.z * (RUN - 1);
        const float distance_squared = right * right + depth * depth;
        const float past_steepest = fmaxf(bottom, -top) - blur * fabsf(depth);
        if (past_steepest * fabsf(past_steepest) > steepest * steepest * distance_squared) continue;

        const float inverse = reciprocal(depth), tangent = right * inverse;
        const float column = tangent * columns_per_tangent + principal_column;
        const float row = bottom * inverse * rows_per_tangent + principal_row;
        const float step = pose.up.z * inverse * rows_per_tangent, last_row = row + step * (RUN - 1);
        if (misses(column, column, columns) || misses(row, last_row, rows)) continue;

        const float weight = voxel_weight(weight_code, pose, depth, distance_squared, tangent);
        Taps across = taps(column, columns);
        across.low *= weight;
        across.high *= weight;
        // Half a row is left for rounding.
        if (fminf(row, last_row) >= 0.0f && fmaxf(row, last_row) < rows - 1.5f) {
#pragma unroll
            for (int k = 0; k < RUN; ++k)
                sums[k] += sample(images, columns, inner_taps(row + k * step), across);
        } else {
#pragma unroll
            for (int k = 0; k < RUN; ++k)
                sums[k] += sample(images, columns, taps(row + k * step, rows), across);
        }
    }
    add_run(volume, ny, nx, x, y, first + z, stop, sums);
}

// Where a voxel falls on the detector, and how far it is from the source.
struct Shadow {
    float row, column, depth, distance_squared, tangent;
};

// Adds views of any pose. Each voxel has its own column and weight.
extern "C" __global__ void __launch_bounds__(BLOCK_THREADS)
backproject_oblique(float* __restrict__ volume, const float* __restrict__ images,
                    const float4* __restrict__ poses, int ny, int nx, int first, int stop,
                    int views, int image_step, int rows, int columns, int weight_code,
                    float disc_x, float disc_y, float radii_per_x, float radii_per_y,
                    float rows_per_tangent, float columns_per_tangent, float principal_row,
                    float principal_column) {
    const int x = blockIdx.x * blockDim.x + threadIdx.x;
    const int y = blockIdx.y * blockDim.y + threadIdx.y;
    const int z = blockIdx.z * RUN;
    if (x >= nx || y >= ny) return;
    if (outside((x - disc_x) * radii_per_x, (y - disc_y) * radii_per_y)) return;

    float sums[RUN] = {};
#pragma unroll 1
    for (int view = 0; view < views; ++view, images += image_step) {
        const Pose pose = ((const Pose*)poses)[view];
        const float3 start = {place(pose.right, x, y, z), place(pose.up, x, y, z),
                              place(pose.depth, x, y, z)};
        const auto shadow = [&](int k) {
            const float right = start.x + k * pose.right.z, up = start.y + k * pose.up.z;
            const float depth = start.z + k * pose.depth.z, inverse = reciprocal(depth);
            return Shadow{up * inverse * rows_per_tangent + principal_row,
                          right * inverse * columns_per_tangent + principal_column, depth,
                          right * right + up * up + depth * depth, right * inverse};
        };
        // A run's shadow lies between those of its ends, unless it passes beside the source.
        const Shadow bottom = shadow(0), top = shadow(RUN - 1);
        if (bottom.depth * top.depth > 0.0f &&
            (misses(bottom.row, top.row, rows) || misses(bottom.column, top.column, columns)))
            continue;
#pragma unroll
        for (int k = 0; k < RUN; ++k) {
            const Shadow at = shadow(k);
            sums[k] += sample(images, columns, taps(at.row, rows), taps(at.column, columns)) *
                       voxel_weight(weight_code, pose, at.depth, at.distance_squared, at.tangent);
        }
    }
    add_run(volume, ny, nx, x, y, first + z, stop, sums);
}
