// A simulated DeckLink driver, compiled against the real SDK headers. What its parts share.
#pragma once

#include <DeckLinkAPI.h>

#include <atomic>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <memory>
#include <optional>
#include <string>
#include <utility>
#include <vector>

constexpr int64_t SECOND = 1000000000;
constexpr int SAMPLE_RATE = 48000;
constexpr uint32_t MAX_CHANNELS = 16;

// An option of tools/fake-decklink, or "".
std::string option(const char *name);
// Whether an option of the form FIRST:COUNT takes in this index.
bool option_covers(const char *name, int64_t index);
[[noreturn]] void die(const std::string &message);

// The version of --driver, a byte for each part from the top.
int64_t driver_version();
bool driver_is_at_least(int major, int minor);
inline bool is_old_card() { return !option("old_card").empty(); }
// The frames that the output needs scheduled, counting the one that it is showing.
int least_preroll();

// The card's clock, which drifts from the host's as the options say.
int64_t card_time();
void sleep_until(int64_t card_ns);

inline int64_t rescale(int64_t value, int64_t from, int64_t to)
{
    return from ? static_cast<int64_t>(static_cast<__int128>(value) * to / from) : 0;
}

inline bool same(REFIID a, REFIID b) { return !memcmp(&a, &b, sizeof a); }

template <class T, class V> HRESULT give(T *out, V value)
{
    if (out)
        *out = value;
    return S_OK;
}

// With --strict, does what drivers from 14.3 on do: asks the application's object what it is.
bool answers(IUnknown *object, REFIID id);

template <class Interface> class Counted : public Interface
{
    std::atomic<ULONG> references{1};
    std::optional<REFIID> own_id;

  public:
    // An object that is given its id answers for that and for IUnknown.
    Counted(std::optional<REFIID> own_id = std::nullopt) : own_id(own_id) {}
    HRESULT QueryInterface(REFIID id, void **out) override
    {
        REFIID unknown_id = IID_IUnknown;
        *out = own_id && (same(id, *own_id) || same(id, unknown_id)) && AddRef() ? this : nullptr;
        return *out ? S_OK : E_NOINTERFACE;
    }
    ULONG AddRef() override { return ++references; }
    ULONG Release() override
    {
        ULONG left = --references;
        if (!left)
            delete this;
        return left;
    }

  protected:
    virtual ~Counted() = default;
};

// One counted reference.
template <class T> class Ref
{
    T *object;

  public:
    Ref(T *borrowed = nullptr) : object(borrowed)
    {
        if (object)
            object->AddRef();
    }
    Ref(const Ref &other) : Ref(other.object) {}
    Ref &operator=(Ref other)
    {
        std::swap(object, other.object);
        return *this;
    }
    ~Ref()
    {
        if (object)
            object->Release();
    }
    T *operator->() const { return object; }
    operator T *() const { return object; }
    // For a call that hands over a reference.
    T **out() { return &object; }
};

template <class T, class... Arguments> Ref<T> make(Arguments &&...arguments)
{
    Ref<T> made;
    *made.out() = new T(std::forward<Arguments>(arguments)...);
    return made;
}

// Another interface of an object, or null.
template <class T> Ref<T> query(IUnknown *object, REFIID id)
{
    Ref<T> found;
    object->QueryInterface(id, reinterpret_cast<void **>(found.out()));
    return found;
}

struct Mode {
    const char *name;
    BMDDisplayMode id;
    int width, height, duration, scale;
    BMDFieldDominance dominance;

    bool is_sd() const { return height <= 576; }
    bool is_progressive() const { return dominance == bmdProgressiveFrame; }
    bool is_above_30_hz() const { return scale > 30000; }
    bool can_be_psf() const { return height == 1080 && is_progressive() && !is_above_30_hz(); }
    // When frame `index` starts, and its first sample.
    int64_t time_of(int64_t index) const { return rescale(index * duration, scale, SECOND); }
    int64_t sample_of(int64_t index) const { return rescale(index * duration, scale, SAMPLE_RATE); }
};

const Mode *find_mode(BMDDisplayMode id);
const Mode &named_mode(const std::string &name);
// The mode that the input's signal has now, or null.
const Mode *input_signal();
IDeckLinkDisplayMode *new_display_mode(const Mode &mode);
IDeckLinkDisplayModeIterator *new_mode_iterator();
// 0 for a pixel format that the card lacks.
long row_bytes(BMDPixelFormat pixels, long width);

// The methods that input and output have alike.
template <class Interface> class Port : public Counted<Interface>
{
  public:
    HRESULT DoesSupportVideoMode(BMDVideoConnection, BMDDisplayMode mode, BMDPixelFormat pixels, uint32_t,
                                 BMDSupportedVideoModeFlags, BMDDisplayMode *actual, bool *supported) override
    {
        give(actual, mode);
        return give(supported, find_mode(mode) && row_bytes(pixels, 1));
    }
    HRESULT GetDisplayMode(BMDDisplayMode id, IDeckLinkDisplayMode **mode) override
    {
        return find_mode(id) ? give(mode, new_display_mode(*find_mode(id))) : E_INVALIDARG;
    }
    HRESULT GetDisplayModeIterator(IDeckLinkDisplayModeIterator **modes) override
    {
        return give(modes, new_mode_iterator());
    }
    HRESULT SetScreenPreviewCallback(IDeckLinkScreenPreviewCallback *) override { return E_NOTIMPL; }
    HRESULT GetHardwareReferenceClock(BMDTimeScale scale, BMDTimeValue *time, BMDTimeValue *in_frame,
                                      BMDTimeValue *per_frame) override
    {
        give(in_frame, 0);
        give(per_frame, 0);
        return give(time, rescale(card_time(), SECOND, scale));
    }
};

// Keeps a port from the other processes under the same tools/fake-decklink.
class Claim
{
    int file = -1;

  public:
    bool take(const char *port);
    void drop();
    static bool is_taken(const char *port);
};

// A file in the folder of --log, or null.
FILE *open_log(const char *name);
// One line for a frame: the host's monotonic time, the buffer, the timecode and the ancillary packets.
void log_frame(FILE *log, int64_t card_ns, IDeckLinkVideoFrame *frame, bool with_packets = true);

// One of the input's timecodes, or null if the frame has none of that name.
IDeckLinkTimecode *new_timecode(const Mode &mode, int64_t frame, BMDTimecodeFormat name);
// The id of a frame's ancillary packets in this driver.
REFIID packets_id();
IDeckLinkVideoFrameAncillaryPackets *new_packets();
// Captions that count the frames, and AFD.
IDeckLinkVideoFrameAncillaryPackets *new_input_packets(int64_t frame);
IDeckLinkInput *new_input();
// Sets the memory of an input from new_input, whatever the driver.
void capture_into(IDeckLinkInput *input, IDeckLinkMemoryAllocator *allocator);
IDeckLinkOutput *new_output();
