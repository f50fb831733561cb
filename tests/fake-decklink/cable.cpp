#include "cable.h"

#include <condition_variable>
#include <deque>
#include <mutex>

namespace cable
{
// An output that has had no frame for this long plays nothing.
constexpr std::chrono::milliseconds SILENCE(400);
constexpr size_t MAX_WAITING = 64;

// It is never destroyed, since the card's threads may outlive the program's main one.
static struct State {
    std::mutex mutex;
    std::condition_variable changed;
    std::deque<Played> frames;
    const Mode *playing = nullptr;
    bool listening = false;
} &state = *new State;

bool is_fitted() { return !option("loop").empty(); }

void put(Played frame)
{
    std::lock_guard lock(state.mutex);
    state.playing = frame.mode;
    if (state.listening && state.frames.size() < MAX_WAITING)
        state.frames.push_back(std::move(frame));
    state.changed.notify_all();
}

void fall_silent()
{
    std::lock_guard lock(state.mutex);
    state.playing = nullptr;
    state.changed.notify_all();
}

void listen(bool listening)
{
    std::lock_guard lock(state.mutex);
    state.listening = listening;
    state.frames.clear();
    state.changed.notify_all();
}

std::optional<Played> take()
{
    std::unique_lock lock(state.mutex);
    auto is_settled = [] { return !state.frames.empty() || !state.playing || !state.listening; };
    if (!state.changed.wait_for(lock, SILENCE, is_settled))
        state.playing = nullptr;
    if (state.frames.empty())
        return std::nullopt;
    Played frame = std::move(state.frames.front());
    state.frames.pop_front();
    return frame;
}

const Mode *signal()
{
    std::lock_guard lock(state.mutex);
    return state.playing;
}
} // namespace cable
