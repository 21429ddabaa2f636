// Line integrals into images [view][row][column], and their transpose.
//
// A ray starts at the source and has no end. A launch takes the rows from `top` on, as far as its
// grid reaches.

// A vector that varies linearly across the detector, with pixels counted from its middle.
template <typename Real>
struct Field {
    Real middle[3], per_column[3], per_row[3];

    __device__ Real at(int axis, Real column, Real row) const {
        return middle[axis] + column * per_column[axis] + row * per_row[axis];
    }
    __device__ Real squared(Real column, Real row) const {
        const Real x = at(0, column, row), y = at(1, column, row), z = at(2, column, row);
        return x * x + y * y + z * z;
    }
};

// From the middle of an axis of the detector to one of a pixel's rays.
__device__ inline float from_middle(int pixel, int ray, int rays, int length) {
    return (pixel - 0.5f * length) + (ray + 0.5f) / rays;
}

// An ellipsoid in one view, in the coordinates that make it the unit ball. The moment is
// source x ray: formed here, it would cancel away the digits of a small, distant ellipsoid.
struct Shadow {
    Field<float> ray, moment;
    float source[3], value;
};

// Makes each pixel the mean of rays x rays rays. `directions` has a Field for each view, and
// `shadows` has `ellipsoids` for each.
extern "C" __global__ void
project_ellipsoids(float* __restrict__ images, const float* __restrict__ directions,
                   const float* __restrict__ shadows, int top, int rows, int columns, int rays,
                   int ellipsoids) {
    const int j = blockIdx.x * blockDim.x + threadIdx.x;
    const int i = blockIdx.y * blockDim.y + threadIdx.y + top;
    const long long view = blockIdx.z;
    if (j >= columns || i >= rows) return;

    float sum = 0.0f;
    for (int n = 0; n < rays * rays; ++n) {
        const float column = from_middle(j, n % rays, rays, columns);
        const float row = from_middle(i, n / rays, rays, rows);
        float integral = 0.0f;  // in lengths of the direction
        for (int k = 0; k < ellipsoids; ++k) {
            const Shadow& shadow = ((const Shadow*)shadows)[view * ellipsoids + k];
            const float speed = shadow.ray.squared(column, row);
            const float inside = speed - shadow.moment.squared(column, row);
            if (inside <= 0.0f) continue;
            float ahead = 0.0f;
            for (int axis = 0; axis < 3; ++axis)
                ahead -= shadow.source[axis] * shadow.ray.at(axis, column, row);
            const float half = sqrtf(inside);
            integral += shadow.value * fminf(fmaxf(ahead + half, 0.0f), 2.0f * half) / speed;
        }
        sum += integral * sqrtf(((const Field<float>*)directions)[view].squared(column, row));
    }
    images[(view * rows + i) * columns + j] = sum / (rays * rays);
}

// The rays of one view, in voxels from the centre of the first, in the order x, y, z.
struct Fan {
    double source[3];
    Field<double> ray;
};

// A ray along one axis of a volume.
struct Axis {
    double source, step;
    int length;
    long long stride;
};

// Where a ray is along some axis, as it crosses the planes of voxels across another.
struct Track {
    float start, slope;

    // The source may be 1e5 voxels away, so the ray is brought to plane 0 in double precision.
    __device__ Track(double source, double step, const Axis& along) {
        const double ratio = step * (1.0 / along.step);
        start = source - along.source * ratio;
        slope = ratio;
    }
    __device__ float at(int plane) const { return start + plane * slope; }
};

constexpr double NEAREST_PLANE = 1e-4;  // as in rays.py

// A range of the planes across an axis: at first, all that lie ahead of the source.
struct Planes {
    float first, last;

    __device__ explicit Planes(const Axis& along) : first(0.0f), last(along.length - 1.0f) {
        if (along.step > 0.0) first = fmaxf(first, ceil(along.source + NEAREST_PLANE));
        else last = fminf(last, floor(along.source - NEAREST_PLANE));
    }
    __device__ void keep_where(Track track, float low, float high) {
        const float inverse = 1.0f / (fabsf(track.slope) < 1e-12f ? 1e-12f : track.slope);
        const float a = (low - track.start) * inverse, b = (high - track.start) * inverse;
        first = fmaxf(first, fminf(a, b));
        last = fminf(last, fmaxf(a, b));
    }
    __device__ int start() const { return first <= last ? (int)ceilf(first) : 0; }
    __device__ int stop() const { return first <= last ? (int)last + 1 : 0; }
};

// The ray of one thread's pixel. `along` is the axis that it crosses fastest.
struct Ray {
    Axis along, a, b;
    float step_length;  // from one plane to the next, in mm

    __device__ Ray(const Fan& fan, const Field<float>& direction, float column, float row, Axis x,
                   Axis y, Axis z, double y_bias, double z_bias) {
        x.source = fan.source[0], x.step = fan.ray.at(0, column, row);
        y.source = fan.source[1], y.step = fan.ray.at(1, column, row);
        z.source = fan.source[2], z.step = fan.ray.at(2, column, row);
        // Choosing the axes, not the code, keeps a warp together where its rays differ.
        const bool along_z = fabs(z.step) * z_bias > fmax(fabs(x.step), fabs(y.step) * y_bias);
        const bool along_x = !along_z && fabs(x.step) > fabs(y.step) * y_bias;
        along = along_z ? z : along_x ? x : y;
        a = along_z ? y : z;
        b = along_x ? y : x;
        step_length = sqrtf(direction.squared(column, row)) / fabsf(along.step);
    }

    // Joseph's method: visit(offset, share) for the voxels of a bilinear sample in each plane.
    template <typename Visit>
    __device__ void march(Visit visit) const {
        const Track a_track(a.source, a.step, along), b_track(b.source, b.step, along);
        Planes planes(along);
        planes.keep_where(a_track, -1.0f, a.length);
        planes.keep_where(b_track, -1.0f, b.length);
        for (int plane = planes.start(), stop = planes.stop(); plane < stop; ++plane) {
            const float u = a_track.at(plane), v = b_track.at(plane);
            const int i = (int)floorf(u), j = (int)floorf(v);
            const long long corner = plane * along.stride + i * a.stride + j * b.stride;
#pragma unroll
            for (int n = 0; n < 4; ++n) {
                const int di = n / 2, dj = n % 2;
                const float share = (di ? u - i : 1.0f - (u - i)) * (dj ? v - j : 1.0f - (v - j));
                if ((unsigned)(i + di) < a.length && (unsigned)(j + dj) < b.length)
                    visit(corner + di * a.stride + dj * b.stride, share);
            }
        }
    }
};

// Overwrites each pixel with its line integral. `window` has, for each column, the start and stop
// of the rows that count; the others give zero. The biases are those of `Rays.axis_bias`.
extern "C" __global__ void
project_voxels(float* __restrict__ images, const float* __restrict__ directions,
               const double* __restrict__ fans, const int* __restrict__ window,
               const float* __restrict__ volume, int top, int rows, int columns, int nz, int ny,
               int nx, long long z_stride, long long y_stride, long long x_stride, double y_bias,
               double z_bias) {
    const int j = blockIdx.x * blockDim.x + threadIdx.x;
    const int i = blockIdx.y * blockDim.y + threadIdx.y + top;
    const long long view = blockIdx.z;
    if (j >= columns || i >= rows) return;

    const Ray ray(((const Fan*)fans)[view], ((const Field<float>*)directions)[view],
                  from_middle(j, 0, 1, columns), from_middle(i, 0, 1, rows), {0, 0, nx, x_stride},
                  {0, 0, ny, y_stride}, {0, 0, nz, z_stride}, y_bias, z_bias);
    float sum = 0.0f;
    if (window[2 * j] <= i && i < window[2 * j + 1])
        ray.march([&](long long voxel, float share) { sum += share * volume[voxel]; });
    images[(view * rows + i) * columns + j] = sum * ray.step_length;
}

// Adds the transpose of project_voxels to the volume. The order of the sums is not fixed.
extern "C" __global__ void
project_transposed(const float* __restrict__ images, const float* __restrict__ directions,
                   const double* __restrict__ fans, const int* __restrict__ window,
                   float* __restrict__ volume, int top, int rows, int columns, int nz, int ny,
                   int nx, long long z_stride, long long y_stride, long long x_stride,
                   double y_bias, double z_bias) {
    const int j = blockIdx.x * blockDim.x + threadIdx.x;
    const int i = blockIdx.y * blockDim.y + threadIdx.y + top;
    const long long view = blockIdx.z;
    if (j >= columns || i < window[2 * j] || i >= window[2 * j + 1]) return;

    const Ray ray(((const Fan*)fans)[view], ((const Field<float>*)directions)[view],
                  from_middle(j, 0, 1, columns), from_middle(i, 0, 1, rows), {0, 0, nx, x_stride},
                  {0, 0, ny, y_stride}, {0, 0, nz, z_stride}, y_bias, z_bias);
    const float value = images[(view * rows + i) * columns + j] * ray.step_length;
    if (value != 0.0f)
        ray.march([&](long long voxel, float share) { atomicAdd(volume + voxel, share * value); });
}

constexpr int RUN = 8;
constexpr int WEAVE = 8;  // the threads whose rows alternate

// Two neighbouring voxels of at least two along an axis, and their shares of a sample.
struct Taps {
    int first;
    float low, high;

    __device__ Taps(float position, int length) {
        const float below = fminf(fmaxf(floorf(position), 0.0f), length - 2.0f);
        first = (int)below;
        low = __saturatef(1.0f - fabsf(position - below));
        high = __saturatef(1.0f - fabsf(position - below - 1.0f));
    }
};

// Does as project_voxels for upright detectors. Seen from above, the rays of a column share one
// path, so a thread takes RUN of them through the upright planes together. Neighbouring threads
// take neighbouring rows, and so read neighbouring voxels of a volume that is contiguous along z.
//
// For each view and column, `spans` has the two multiples of the direction between which the
// volume is not known to be zero.
extern "C" __global__ void
project_upright(float* __restrict__ images, const float* __restrict__ directions,
                const double* __restrict__ fans, const int* __restrict__ window,
                const float* __restrict__ spans, const float* __restrict__ volume, int top,
                int rows, int columns, int nz, int ny, int nx, long long z_stride,
                long long y_stride, long long x_stride, double y_bias) {
    const int i = blockIdx.x * (WEAVE * RUN) + threadIdx.x + top;
    const int j = blockIdx.y * blockDim.y + threadIdx.y;
    const long long view = blockIdx.z;
    if (j >= columns || i >= rows) return;

    const Fan& fan = ((const Fan*)fans)[view];
    const float column = from_middle(j, 0, 1, columns), row = from_middle(i, 0, 1, rows);
    const Axis x = {fan.source[0], fan.ray.at(0, column, row), nx, x_stride};
    const Axis y = {fan.source[1], fan.ray.at(1, column, row), ny, y_stride};
    const bool along_x = fabs(x.step) > fabs(y.step) * y_bias;
    const Axis along = along_x ? x : y, across = along_x ? y : x;
    const Track path(across.source, across.step, along);
    const Track first(fan.source[2], fan.ray.at(2, column, row), along);
    const Track last(fan.source[2], fan.ray.at(2, column, row + WEAVE * (RUN - 1)), along);
    const float* span = spans + 2 * (view * columns + j);
    Planes planes(along);
    planes.keep_where(Track(0.0, 1.0, along), span[0], span[1]);
    planes.keep_where(path, -1.0f, across.length);
    const bool rising = fan.ray.per_row[2] > 0.0;
    planes.keep_where(rising ? first : last, -1e20f, nz);
    planes.keep_where(rising ? last : first, -1.0f, 1e20f);

    const Field<float>& direction = ((const Field<float>*)directions)[view];
    const float level = hypotf(direction.at(0, column, row), direction.at(1, column, row));
    const float bottom = direction.at(2, column, row), rise = WEAVE * direction.per_row[2];
    const int start_row = window[2 * j], stop_row = window[2 * j + 1];
    const bool seen = i < stop_row && i + WEAVE * (RUN - 1) >= start_row;

    const long long aside = across.stride;
    float sums[RUN] = {};
#pragma unroll 1
    for (int plane = planes.start(), stop = seen ? planes.stop() : 0; plane < stop; ++plane) {
        const Taps side(path.at(plane), across.length);
        const float* voxels = volume + (plane * along.stride + side.first * aside);
        const float z = first.at(plane), step = (last.at(plane) - z) * (1.0f / (RUN - 1));
#pragma unroll
        for (int k = 0; k < RUN; ++k) {
            const Taps up(z + k * step, nz);
            const float *below = voxels + up.first * z_stride, *above = below + z_stride;
            sums[k] += up.low * (side.low * below[0] + side.high * below[aside]) +
                       up.high * (side.low * above[0] + side.high * above[aside]);
        }
    }
#pragma unroll
    for (int k = 0; k < RUN; ++k) {
        const float up = bottom + k * rise;
        const float length = sqrtf(level * level + up * up) / fabsf(along.step);
        const int own = i + k * WEAVE;
        if (own < rows)
            images[(view * rows + own) * columns + j] =
                start_row <= own && own < stop_row ? sums[k] * length : 0.0f;
    }
}
