/* Between values by cell and values by contact band. */
#ifndef MK_BANDS_H
#define MK_BANDS_H

#include "common/machine.h"

/* Band j has the cells from starts[j] up to starts[j + 1]. With `among`, its sum is divided by theirs; 0/0 is 0. */
static inline void sum_by_band(const double *x, const double *among, const int *starts, int bands, double *sums) {
    for (int j = 0; j < bands; j++) {
        double sum = 0, people = 0;
        if (among)
            for (int c = starts[j]; c < starts[j + 1]; c++) sum += x[c], people += among[c];
        else
            for (int c = starts[j]; c < starts[j + 1]; c++) sum += x[c];
        sums[j] = among && sum != 0 ? sum / people : sum;
    }
}

/* `count` vectors of the product of a matrix with x. Two sums for each keep the multiply-adds from waiting. */
MK_INLINE void mix_strip(const vec *columns, int stride, const double *x, int bands, vec *out, const int count) {
    vec even[GROUP] = {{0}}, odd[GROUP] = {{0}};
    int j = 0;
    for (; j + 1 < bands; j += 2, columns += 2 * stride)
        EACH_VECTOR if (v < count) even[v] += columns[v] * x[j], odd[v] += columns[stride + v] * x[j + 1];
    EACH_VECTOR if (v < count) out[v] = even[v] + odd[v] + (j < bands ? columns[v] * x[j] : splat(0));
}

/* The product of a contact matrix with x. Each of its `columns` is padded to whole vectors. */
static inline void mix(const vec *columns, const double *x, int bands, vec *out) {
    const int stride = (bands + LANES - 1) / LANES;
    int done = 0;
    for (; done + GROUP <= stride; done += GROUP) mix_strip(columns + done, stride, x, bands, out + done, GROUP);
    if (done + 2 <= stride) mix_strip(columns + done, stride, x, bands, out + done, 2), done += 2;
    if (done < stride) mix_strip(columns + done, stride, x, bands, out + done, 1);
}

/* Give each cell the value of its band. */
static inline void spread(const double *values, const int *band_of_cell, int blocks, vec *out) {
    for (int b = 0; b < blocks; b++, band_of_cell += LANES) {
        vec x;
        EACH_LANE x[l] = values[band_of_cell[l]];
        out[b] = x;
    }
}

#endif
