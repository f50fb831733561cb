// The card's input: a clip looped in real time, from its first frame each time that the streams start.
#include "cable.h"

#include <fcntl.h>
#include <map>
#include <mutex>
#include <sys/mman.h>
#include <sys/stat.h>
#include <thread>

// Frame periods for which the streams have run. --lose and --change count these.
static std::atomic<int64_t> ticks;

// Whether the signal is PsF. One that does not say so looks interlaced, unless the card is told what to expect.
static bool is_psf(const Mode &mode)
{
    bool may_be_psf = mode.height == 1080 && !mode.is_progressive();
    return (mode.can_be_psf() && !option("psf").empty()) ||
           (may_be_psf && configured(bmdDeckLinkConfigCapture1080pAsPsF));
}

static const Mode &sent_mode()
{
    long first;
    char name[32];
    if (sscanf(option("change").c_str(), "%ld:%31s", &first, name) == 2 && ticks >= first)
        return named_mode(name);
    return named_mode(option("format"));
}

const Mode *input_signal()
{
    if (option_covers("lose", ticks))
        return nullptr;
    if (cable::is_fitted())
        return cable::signal();
    const Mode &sent = sent_mode();
    if (sent.is_progressive() || !is_psf(sent))
        return &sent;
    return &named_mode(sent.scale == 25000 ? "1080p25" : sent.duration == 1001 ? "1080p29.97" : "1080p30");
}

static Colour signal_colour(const Mode &mode)
{
    static const std::map<std::string, Colour> COLOURS = {
        {"bt2020", {bmdColorspaceRec2020, 0}}, {"pq", {bmdColorspaceRec2020, 2}}, {"hlg", {bmdColorspaceRec2020, 3}}};
    long first;
    char name[32];
    if (sscanf(option("colour").c_str(), "%ld:%31s", &first, name) != 2 || ticks <= first)
        return {mode.is_sd() ? bmdColorspaceRec601 : bmdColorspaceRec709, 0};
    if (!COLOURS.count(name))
        die("the colour must be bt2020, pq or hlg");
    return COLOURS.at(name);
}

struct Kind {
    BMDPixelFormat pixels;
    BMDDetectedVideoInputFormatFlags detected;
};

static Kind signal_kind(const std::optional<Played> &played = std::nullopt)
{
    static const std::map<std::string, Kind> KINDS = {
        {"v210", {bmdFormat10BitYUV, bmdDetectedVideoInputYCbCr422 | bmdDetectedVideoInput10BitDepth}},
        {"uyvy422", {bmdFormat8BitYUV, bmdDetectedVideoInputYCbCr422 | bmdDetectedVideoInput8BitDepth}},
        {"bgra", {bmdFormat8BitBGRA, bmdDetectedVideoInputRGB444 | bmdDetectedVideoInput8BitDepth}},
        {"r210", {bmdFormat10BitRGB, bmdDetectedVideoInputRGB444 | bmdDetectedVideoInput10BitDepth}},
        {"r12b", {bmdFormat12BitRGB, bmdDetectedVideoInputRGB444 | bmdDetectedVideoInput12BitDepth}},
    };
    for (auto &[name, kind] : KINDS)
        if (played && kind.pixels == played->pixels)
            return kind;
    auto found = KINDS.find(option("layout"));
    if (found == KINDS.end())
        die("--layout must be v210, uyvy422, bgra, r210 or r12b");
    return found->second;
}

// Copies the clip's frame. In another mode or layout than the clip's, the picture is a flat value that counts.
static void draw(void *bytes, size_t size, const Mode &mode, BMDPixelFormat pixels, int64_t index)
{
    static size_t clip_size;
    static const char *clip = [] {
        struct stat status {
        };
        int file = open(option("input").c_str(), O_RDONLY | O_CLOEXEC);
        clip_size = file >= 0 && !fstat(file, &status) ? status.st_size : 0;
        return static_cast<const char *>(mmap(nullptr, clip_size, PROT_READ, MAP_SHARED | MAP_POPULATE, file, 0));
    }();
    if (option("input").empty() || &mode != &named_mode(option("format")) || pixels != signal_kind().pixels) {
        memset(bytes, 0x10 + index % 0x20, size);
        return;
    }
    if (clip == MAP_FAILED || clip_size % size)
        die(option("input") + " is not whole frames of " + mode.name + ", which have " + std::to_string(size) +
            " bytes");
    memcpy(bytes, clip + index % (clip_size / size) * size, size);
}

// What the application has set.
struct Setting {
    const Mode *mode = nullptr;
    BMDPixelFormat pixels = 0;
    bool detect = false;
    uint32_t channels = 0, bits = 0;
    Ref<IDeckLinkMemoryAllocator> allocator;
    Ref<IDeckLinkInputCallback> callback;
};

struct InputFrame : Counted<IDeckLinkVideoInputFrame> {
    const Mode &mode;
    BMDPixelFormat pixels;
    Ref<IDeckLinkMemoryAllocator> allocator;
    int64_t index, ended;
    bool present;
    bool psf;
    Colour colour;
    void *bytes = nullptr;

    InputFrame(const Setting &setting, int64_t index, int64_t ended, bool present, const std::optional<Played> &played)
        : mode(*setting.mode), pixels(setting.pixels), index(index), ended(ended), present(present),
          psf(played ? played->is_psf : is_psf(sent_mode())), colour(played ? played->colour : signal_colour(mode))
    {
        size_t size = GetRowBytes() * mode.height;
        if (option("ignore_allocator").empty())
            allocator = setting.allocator;
        // Real drivers may ask for more than the picture too.
        if (!allocator)
            bytes = aligned_alloc(64, (size + 63) / 64 * 64);
        else if (allocator->AllocateBuffer(size + 4096, &bytes) != S_OK)
            bytes = nullptr;
        if (bytes && present && played && played->pixels == pixels)
            memcpy(bytes, played->picture.data(), size);
        else if (bytes && present)
            draw(bytes, size, mode, pixels, index);
        else if (bytes)
            memset(bytes, 0x2a, size);
    }
    ~InputFrame() override
    {
        if (allocator && bytes)
            allocator->ReleaseBuffer(bytes);
        else
            free(bytes);
    }
    HRESULT QueryInterface(REFIID id, void **out) override
    {
        *out = nullptr;
        if (present && same(id, packets_id()) && (!is_old_card() || pixels == bmdFormat10BitYUV))
            *out = new_input_packets(index);
        if (present && same(id, IID_IDeckLinkVideoFrameMetadataExtensions) && !is_old_card())
            *out = new_metadata(colour);
        return *out ? S_OK : E_NOINTERFACE;
    }
    long GetWidth() override { return mode.width; }
    long GetHeight() override { return mode.height; }
    long GetRowBytes() override { return row_bytes(pixels, mode.width); }
    BMDPixelFormat GetPixelFormat() override { return pixels; }
    BMDFrameFlags GetFlags() override
    {
        if (!present)
            return bmdFrameHasNoInputSource;
        return (psf ? bmdFrameCapturedAsPsF : 0) | (colour.transfer ? bmdFrameContainsHDRMetadata : 0);
    }
    HRESULT GetBytes(void **out) override { return give(out, bytes); }
    HRESULT GetTimecode(BMDTimecodeFormat format, IDeckLinkTimecode **timecode) override
    {
        *timecode = present ? new_timecode(mode, index, format) : nullptr;
        return *timecode ? S_OK : S_FALSE;
    }
    HRESULT GetAncillaryData(IDeckLinkVideoFrameAncillary **lines) override
    {
        *lines = nullptr;
        return S_FALSE;
    }
    HRESULT GetStreamTime(BMDTimeValue *time, BMDTimeValue *duration, BMDTimeScale scale) override
    {
        give(duration, rescale(mode.duration, mode.scale, scale));
        return give(time, rescale(index * mode.duration, mode.scale, scale));
    }
    HRESULT GetHardwareReferenceTimestamp(BMDTimeScale scale, BMDTimeValue *time, BMDTimeValue *duration) override
    {
        give(duration, rescale(mode.duration, mode.scale, scale));
        return give(time, rescale(ended, SECOND, scale));
    }
};

// 24-bit noise that depends only on the sample's place and its channel.
struct AudioPacket : Counted<IDeckLinkAudioInputPacket> {
    int64_t first, length;
    std::vector<uint8_t> bytes;

    AudioPacket(const Setting &setting, int64_t index, bool present, const std::optional<Played> &played)
        : first(setting.mode->sample_of(index)), length(setting.mode->sample_of(index + 1) - first)
    {
        if (played)
            length = played->samples.size() / MAX_CHANNELS;
        for (int64_t at = first; at < first + length; at++) {
            for (uint32_t channel = 0; channel < setting.channels; channel++) {
                uint32_t sample = (at * 64 + channel + 1) * 2654435761u & ~0xffu;
                if (cable::is_fitted())
                    sample = played ? played->samples[(at - first) * MAX_CHANNELS + channel] & ~0xffu : 0;
                if (!present && option("external_audio").empty())
                    sample = 0;
                for (uint32_t shift = 32 - setting.bits; shift < 32; shift += 8)
                    bytes.push_back(sample >> shift);
            }
        }
    }
    long GetSampleFrameCount() override { return length; }
    HRESULT GetBytes(void **out) override { return give(out, bytes.data()); }
    HRESULT GetPacketTime(BMDTimeValue *time, BMDTimeScale scale) override
    {
        return give(time, rescale(first, SAMPLE_RATE, scale));
    }
};

class Input : public Port<IDeckLinkInput>
{
    // Never held during a callback, which may call back in.
    std::mutex mutex;
    // Held during one, so that stopping can wait for it to end.
    std::recursive_mutex calling;
    Setting setting;
    Claim claim;
    bool running = false;
    // Rises with each start and stop, which tells an older thread to end.
    std::atomic<int> run{0};
    const Mode *announced = nullptr;
    BMDPixelFormat announced_pixels = 0;
    FILE *log = nullptr, *sound_log = nullptr;

    template <class Change> HRESULT change(Change apply)
    {
        std::lock_guard lock(mutex);
        apply();
        return S_OK;
    }

    void stream(int own_run, Setting now)
    {
        // The signal keeps its own phase, whenever the streams start.
        int64_t first = rescale(card_time(), SECOND, now.mode->scale) / now.mode->duration + 1;
        for (int64_t index = 0;; index++) {
            int64_t ended = now.mode->time_of(first + index + 1);
            sleep_until(ended);
            std::optional<Played> played = cable::is_fitted() && run == own_run ? cable::take() : std::nullopt;
            std::lock_guard lock(calling);
            if (run != own_run)
                return;
            change([&] { now = setting; });
            deliver(now, index, ended, played);
        }
    }

    void deliver(const Setting &now, int64_t index, int64_t ended, const std::optional<Played> &played)
    {
        const Mode *signal = input_signal();
        if (cable::is_fitted() && !option_covers("lose", ticks))
            signal = played ? played->mode : nullptr;
        ticks++;
        if (!now.callback || !now.mode)
            return;
        Kind kind = signal_kind(played);
        if (signal && now.detect && (signal != announced || kind.pixels != announced_pixels) &&
            (signal != now.mode || kind.pixels != now.pixels)) {
            announced = signal;
            announced_pixels = kind.pixels;
            Ref<IDeckLinkDisplayMode> mode;
            *mode.out() = new_display_mode(*signal);
            now.callback->VideoInputFormatChanged(bmdVideoInputDisplayModeChanged, mode, kind.detected);
            return;
        }
        Ref<InputFrame> video;
        Ref<AudioPacket> audio;
        *video.out() = new InputFrame(now, index, ended, signal == now.mode, played);
        *audio.out() = now.channels ? new AudioPacket(now, index, signal == now.mode, played) : nullptr;
        bool has_video = video->bytes && !option_covers("no_buffer", ticks - 1);
        if (has_video)
            log_frame(log, ended, video);
        if (audio && sound_log) {
            fwrite(audio->bytes.data(), 1, audio->bytes.size(), sound_log);
            fflush(sound_log);
        }
        now.callback->VideoInputFrameArrived(has_video ? static_cast<InputFrame *>(video) : nullptr, audio);
    }

  public:
    HRESULT EnableVideoInput(BMDDisplayMode mode, BMDPixelFormat pixels, BMDVideoInputFlags flags) override
    {
        if (!find_mode(mode) || !row_bytes(pixels, 1))
            return E_INVALIDARG;
        if (!claim.take("input"))
            return E_ACCESSDENIED;
        return change([&] {
            setting.mode = find_mode(mode);
            setting.pixels = pixels;
            setting.detect = flags & bmdVideoInputEnableFormatDetection;
        });
    }
    HRESULT DisableVideoInput() override
    {
        StopStreams();
        claim.drop();
        return change([&] { setting.mode = nullptr; });
    }
    HRESULT SetVideoInputFrameMemoryAllocator(IDeckLinkMemoryAllocator *allocator) override
    {
        if (!answers(allocator, IID_IDeckLinkMemoryAllocator))
            return E_INVALIDARG;
        // Nothing is promised of an old allocator in a newer driver, so the worst is assumed.
        return driver_is_at_least(14, 3) ? S_OK : capture_into(allocator);
    }
    HRESULT capture_into(IDeckLinkMemoryAllocator *allocator)
    {
        if (allocator)
            allocator->Commit();
        return change([&] { setting.allocator = allocator; });
    }
    HRESULT EnableAudioInput(BMDAudioSampleRate rate, BMDAudioSampleType bits, uint32_t channels) override
    {
        if (rate != SAMPLE_RATE || (bits != 16 && bits != 32) || (channels != 2 && channels != 8 && channels != 16))
            return E_INVALIDARG;
        return change([&] {
            setting.bits = bits;
            setting.channels = channels;
        });
    }
    HRESULT DisableAudioInput() override
    {
        return change([&] { setting.channels = 0; });
    }
    HRESULT SetCallback(IDeckLinkInputCallback *callback) override
    {
        if (!answers(callback, IID_IDeckLinkInputCallback))
            return E_INVALIDARG;
        return change([&] { setting.callback = callback; });
    }
    // The logs start afresh, as the clip does.
    HRESULT StartStreams() override
    {
        std::lock_guard lock(mutex);
        if (!setting.mode)
            return E_ACCESSDENIED;
        if (std::exchange(running, true))
            return S_OK;
        for (auto [file, name] : {std::pair{&log, "input.log"}, {&sound_log, "input.pcm"}})
            if (FILE *old = std::exchange(*file, open_log(name)))
                fclose(old);
        cable::listen(true);
        std::thread(&Input::stream, this, ++run, setting).detach();
        return S_OK;
    }
    HRESULT StopStreams() override
    {
        std::lock_guard lock(calling);
        run++;
        cable::listen(false);
        return change([&] { running = false; });
    }
    HRESULT PauseStreams() override { return StopStreams(); }
    HRESULT FlushStreams() override { return S_OK; }
    HRESULT GetAvailableVideoFrameCount(uint32_t *count) override { return give(count, 0); }
    HRESULT GetAvailableAudioSampleFrameCount(uint32_t *count) override { return give(count, 0); }
};

IDeckLinkInput *new_input() { return new Input; }

void capture_into(IDeckLinkInput *input, IDeckLinkMemoryAllocator *allocator)
{
    static_cast<Input *>(input)->capture_into(allocator);
}
