// Random numbers from a counter: SplitMix64 of Steele, Lea and Flood, which passes BigCrush.

typedef unsigned long long Word;

DEVICE Word random_word(long long key, int index) {
    Word x = Word(key) + Word(index) * 0x9e3779b97f4a7c15;
    x = (x ^ x >> 30) * 0xbf58476d1ce4e5b9;
    x = (x ^ x >> 27) * 0x94d049bb133111eb;
    return x ^ x >> 31;
}

// By Box and Muller. The radius has 40 bits, which reach 7.4 standard deviations.
extern "C" __global__ void normal_pairs(float* values, long long key, int pairs) {
    const int pair = blockIdx.x * blockDim.x + threadIdx.x;
    if (pair >= pairs) return;
    const Word word = random_word(key, pair);
    const float radius = sqrt(-2 * log(float((word >> 24) + 1) * 0x1p-40f));
    float sine, cosine;
    sincospif(float(word & 0xffffff) * 0x1p-23f, &sine, &cosine);
    values[2 * Offset(pair)] = radius * cosine;
    values[2 * Offset(pair) + 1] = radius * sine;
}

extern "C" __global__ void small_integers(unsigned char* values, long long key, int count,
                                          int limit) {
    const int index = blockIdx.x * blockDim.x + threadIdx.x;
    if (index < count) values[index] = (random_word(key, index) >> 32) * limit >> 32;
}
