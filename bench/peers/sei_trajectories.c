/* The scheme of sei_trajectories.py with the model's numbers written in, and a polynomial for exp. */
#include <stdlib.h>

static inline void half(double *E, double *I, double A1, double A2, double q) {
    double p = A1 - 4.02, r1 = *E + q * (p * *E + A2 * *I), r2 = *I + q * (4 * *E - *I);
    double d = 1 / ((1 - q * p) * (1 + q) - q * q * A2 * 4);
    *E = (r1 * (1 + q) + q * A2 * r2) * d;
    *I = ((1 - q * p) * r2 + q * 4 * r1) * d;
}

void run(int points, int k, int n, const double *bs, const double *c1, const double *c2, const double *w1,
         const double *w2, double *out) {
#pragma omp parallel for schedule(dynamic)
    for (int i = 0; i < points; i++) {
        int first = 100 * k;
        double b = bs[i], q = .25 / k, E = 0, I = .01, A1 = 0, A2 = 0, *buffer = malloc(8 * (n + 1 + first));
        if (!buffer) abort();
        for (int j = 0; j < n + 1 + first; j++) buffer[j] = 1;
        for (int j = 0; j <= n; j++) A1 += w1[j], A2 += b * w2[j];
        out[101 * i] = I;
        for (int step = 0; step < 100 * k; step++) {
            half(&E, &I, A1, A2, q);
            double *restrict u = buffer + first--, bI = b * I;
            A1 = w1[0], A2 = w2[0];
#pragma omp simd reduction(+ : A1, A2)
            for (int j = 0; j < n; j++) {
                double z = -c1[j] * E - c2[j] * bI;
                double x = u[j] * (1 + z * (1 + z * (.5 + z * (1. / 6 + z * (1. / 24 + z * (1. / 120 + z * (1. / 720 + z / 5040)))))));
                u[j] = x;
                A1 += w1[j + 1] * x;
                A2 += w2[j + 1] * x;
            }
            A2 *= b;
            half(&E, &I, A1, A2, q);
            if ((step + 1) % k == 0) out[101 * i + (step + 1) / k] = I;
        }
        free(buffer);
    }
}
