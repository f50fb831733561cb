// The cable of --loop, which joins the card's output to its input within one process.
#pragma once

#include "common.h"

#include <optional>

// One frame as it leaves the output.
struct Played {
    const Mode *mode;
    BMDPixelFormat pixels;
    std::vector<uint8_t> picture;
    // The frame's audio, in all of the card's channels.
    std::vector<int32_t> samples;
};

namespace cable
{
bool is_fitted();
void put(Played frame);
// The output has stopped. What is on its way still arrives.
void fall_silent();
// Frames are kept only while the input listens.
void listen(bool listening);
// The next frame. It is waited for while the output plays, so that a busy host loses none.
std::optional<Played> take();
// The mode that is being played, or null.
const Mode *signal();
} // namespace cable
