// The cable of --loop, which joins the card's output to its input within one process.
#pragma once

#include "settings.h"

#include <optional>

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
