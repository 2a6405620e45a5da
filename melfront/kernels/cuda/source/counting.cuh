// How many frames, stacks or padded frames a length gives.
#pragma once
#include "rows.cuh"

struct CountRule {
    int slack, step, fewest;

    template <typename Integer>
    Integer of(Integer length) const {
        if (length <= 0) return 0;
        const Integer count = length + slack > 0 ? (length + slack) / step : 0;
        return count < fewest ? fewest : count;
    }
};
