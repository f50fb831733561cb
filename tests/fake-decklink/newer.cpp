// The newer interfaces, as adapters around the card. They ask each of the program's objects what it is.
#include "newer.h"

#include <map>
#include <mutex>

namespace newer
{
// One of the program's video buffers, open for access for as long as this lives.
class Access
{
    Ref<IUnknown> buffer;
    uint32_t flags;

    template <class Call> HRESULT call(Call method)
    {
        IUnknown *object = buffer;
        return driver_is_at_least(16, 0) ? method(static_cast<Buffer16 *>(object))
                                         : method(static_cast<Buffer14 *>(object));
    }

  public:
    void *bytes = nullptr;

    Access(IUnknown *object, uint32_t flags, uint64_t needed) : buffer(object), flags(flags)
    {
        uint64_t size = needed;
        if (!answers(buffer, ids().buffer) ||
            (driver_is_at_least(16, 0) && static_cast<Buffer16 *>(object)->size(&size) != S_OK) || size < needed ||
            call([&](auto *own) { return own->begin_access(flags); }) != S_OK ||
            call([&](auto *own) { return own->bytes(&bytes); }) != S_OK)
            die("the program's video buffer does not work");
    }
    Access(const Access &) = delete;
    ~Access()
    {
        call([&](auto *own) { return own->end_access(flags); });
    }
};

// A captured picture. It has bytes only while it is open for access.
template <class Interface> struct CardBuffer : Counted<Interface> {
    Ref<IDeckLinkVideoInputFrame> frame;
    int accesses = 0;

    CardBuffer(IDeckLinkVideoInputFrame *frame) : frame(frame) {}
    ~CardBuffer() override
    {
        if (accesses)
            die("a video buffer was released while it was open for access");
    }
    HRESULT bytes(void **out) override { return accesses ? frame->GetBytes(out) : E_ACCESSDENIED; }
    HRESULT begin_access(uint32_t flags) override { return flags == READ ? give(&accesses, accesses + 1) : E_FAIL; }
    HRESULT end_access(uint32_t flags) override { return flags == READ ? give(&accesses, accesses - 1) : E_FAIL; }
};

struct CardBuffer16 : CardBuffer<Buffer16> {
    using CardBuffer::CardBuffer;
    HRESULT size(uint64_t *out) override { return give(out, frame->GetRowBytes() * frame->GetHeight()); }
};

struct CapturedFrame : Counted<InputFrame> {
    Ref<IDeckLinkVideoInputFrame> frame;

    CapturedFrame(IDeckLinkVideoInputFrame *frame) : frame(frame) {}
    HRESULT QueryInterface(REFIID id, void **out) override
    {
        if (same(id, ids().buffer) && driver_is_at_least(16, 0))
            return give(out, new CardBuffer16(frame));
        if (same(id, ids().buffer))
            return give(out, new CardBuffer<Buffer14>(frame));
        return frame->QueryInterface(id, out);
    }
    long width() override { return frame->GetWidth(); }
    long height() override { return frame->GetHeight(); }
    long row_bytes() override { return frame->GetRowBytes(); }
    BMDPixelFormat pixels() override { return frame->GetPixelFormat(); }
    BMDFrameFlags flags() override { return frame->GetFlags(); }
    HRESULT timecode(BMDTimecodeFormat name, IDeckLinkTimecode **out) override { return frame->GetTimecode(name, out); }
    HRESULT lines(IDeckLinkVideoFrameAncillary **out) override { return frame->GetAncillaryData(out); }
    HRESULT stream_time(BMDTimeValue *time, BMDTimeValue *duration, BMDTimeScale scale) override
    {
        return frame->GetStreamTime(time, duration, scale);
    }
    HRESULT hardware_time(BMDTimeScale scale, BMDTimeValue *time, BMDTimeValue *duration) override
    {
        return frame->GetHardwareReferenceTimestamp(scale, time, duration);
    }
};

struct InputListener : Counted<IDeckLinkInputCallback> {
    Ref<InputCallback> callback;

    InputListener(InputCallback *callback) : Counted(IID_IDeckLinkInputCallback), callback(callback) {}
    HRESULT VideoInputFormatChanged(uint32_t events, IDeckLinkDisplayMode *mode, uint32_t flags) override
    {
        return callback->format_changed(events, mode, flags);
    }
    HRESULT VideoInputFrameArrived(IDeckLinkVideoInputFrame *video, IDeckLinkAudioInputPacket *audio) override
    {
        return callback->frame_arrived(video ? make<CapturedFrame>(video) : nullptr, audio);
    }
};

struct ProvidedMemory : Counted<IDeckLinkMemoryAllocator> {
    Ref<Provider> provider;
    const Mode &mode;
    BMDPixelFormat pixels;
    std::mutex mutex;
    Ref<Allocator> allocator;
    std::map<void *, std::unique_ptr<Access>> lent;

    ProvidedMemory(Provider *provider, const Mode &mode, BMDPixelFormat pixels)
        : provider(provider), mode(mode), pixels(pixels)
    {
    }
    HRESULT AllocateBuffer(uint32_t size, void **out) override
    {
        std::lock_guard lock(mutex);
        if (!allocator)
            provider->allocator(size, mode.width, mode.height, ::row_bytes(pixels, mode.width), pixels,
                                allocator.out());
        if (!allocator || !answers(allocator, ids().allocator))
            die("the program's provider gives no allocator");

        Ref<IUnknown> buffer;
        if (allocator->allocate(buffer.out()) != S_OK)
            return E_OUTOFMEMORY;
        auto access = std::make_unique<Access>(buffer, WRITE, size);
        *out = access->bytes;
        lent[*out] = std::move(access);
        return S_OK;
    }
    HRESULT ReleaseBuffer(void *bytes) override
    {
        std::lock_guard lock(mutex);
        lent.erase(bytes);
        return S_OK;
    }
    HRESULT Commit() override { return S_OK; }
    HRESULT Decommit() override { return S_OK; }
};

template <class Interface, class Card> struct Adapter : Counted<Interface> {
    Card *card;

    Adapter(Card *card) : card(card) {}
    HRESULT supports(BMDVideoConnection connection, BMDDisplayMode mode, BMDPixelFormat pixels, uint32_t conversion,
                     uint32_t flags, BMDDisplayMode *actual, bool *supported) override
    {
        return card->DoesSupportVideoMode(connection, mode, pixels, conversion, flags, actual, supported);
    }
    HRESULT modes(IDeckLinkDisplayModeIterator **out) override { return card->GetDisplayModeIterator(out); }
};

struct InputAdapter : Adapter<Input, IDeckLinkInput> {
    using Adapter::Adapter;

    HRESULT enable_video(BMDDisplayMode mode, BMDPixelFormat pixels, uint32_t flags) override
    {
        return card->EnableVideoInput(mode, pixels, flags);
    }
    HRESULT enable_video_into(BMDDisplayMode mode, BMDPixelFormat pixels, uint32_t flags, Provider *provider) override
    {
        if (!provider || !answers(provider, ids().provider))
            return E_INVALIDARG;
        HRESULT result = enable_video(mode, pixels, flags);
        if (result == S_OK)
            capture_into(card, make<ProvidedMemory>(provider, *find_mode(mode), pixels));
        return result;
    }
    HRESULT disable_video() override
    {
        HRESULT result = card->DisableVideoInput();
        capture_into(card, nullptr);
        return result;
    }
    HRESULT enable_audio(uint32_t rate, uint32_t bits, uint32_t channels) override
    {
        return card->EnableAudioInput(rate, bits, channels);
    }
    HRESULT disable_audio() override { return card->DisableAudioInput(); }
    HRESULT start() override { return card->StartStreams(); }
    HRESULT stop() override { return card->StopStreams(); }
    HRESULT flush() override { return card->FlushStreams(); }
    HRESULT set_callback(InputCallback *callback) override
    {
        if (!answers(callback, INPUT_CALLBACK))
            return E_INVALIDARG;
        return card->SetCallback(callback ? make<InputListener>(callback) : nullptr);
    }
    HRESULT clock(BMDTimeScale scale, BMDTimeValue *time, BMDTimeValue *in_frame, BMDTimeValue *per_frame) override
    {
        return card->GetHardwareReferenceClock(scale, time, in_frame, per_frame);
    }
};

struct ScheduledFrame : Counted<IDeckLinkVideoFrame> {
    Ref<Frame> frame;
    Access access;

    ScheduledFrame(Frame *frame, IUnknown *buffer)
        : Counted(IID_IDeckLinkVideoFrame), frame(frame), access(buffer, READ, frame->row_bytes() * frame->height())
    {
    }
    HRESULT QueryInterface(REFIID id, void **out) override
    {
        return Counted::QueryInterface(id, out) == S_OK ? S_OK : frame->QueryInterface(id, out);
    }
    long GetWidth() override { return frame->width(); }
    long GetHeight() override { return frame->height(); }
    long GetRowBytes() override { return frame->row_bytes(); }
    BMDPixelFormat GetPixelFormat() override { return frame->pixels(); }
    BMDFrameFlags GetFlags() override { return frame->flags(); }
    HRESULT GetBytes(void **out) override { return give(out, access.bytes); }
    HRESULT GetTimecode(BMDTimecodeFormat name, IDeckLinkTimecode **out) override { return frame->timecode(name, out); }
    HRESULT GetAncillaryData(IDeckLinkVideoFrameAncillary **out) override { return frame->lines(out); }
};

struct OutputListener : Counted<IDeckLinkVideoOutputCallback> {
    Ref<OutputCallback> callback;

    OutputListener(OutputCallback *callback) : Counted(IID_IDeckLinkVideoOutputCallback), callback(callback) {}
    HRESULT ScheduledFrameCompleted(IDeckLinkVideoFrame *frame, BMDOutputFrameCompletionResult result) override
    {
        return callback->completed(static_cast<ScheduledFrame *>(frame)->frame, result);
    }
    HRESULT ScheduledPlaybackHasStopped() override { return callback->stopped(); }
};

struct OutputAdapter : Adapter<Output, IDeckLinkOutput> {
    using Adapter::Adapter;

    HRESULT enable_video(BMDDisplayMode mode, uint32_t flags) override { return card->EnableVideoOutput(mode, flags); }
    HRESULT disable_video() override { return card->DisableVideoOutput(); }
    HRESULT schedule_frame(Frame *frame, BMDTimeValue time, BMDTimeValue duration, BMDTimeScale scale) override
    {
        Ref<IUnknown> buffer = query<IUnknown>(frame, ids().buffer);
        if (!answers(frame, FRAME) || !buffer)
            return E_INVALIDARG;
        return card->ScheduleVideoFrame(make<ScheduledFrame>(frame, buffer), time, duration, scale);
    }
    HRESULT set_callback(OutputCallback *callback) override
    {
        if (!answers(callback, OUTPUT_CALLBACK))
            return E_INVALIDARG;
        return card->SetScheduledFrameCompletionCallback(callback ? make<OutputListener>(callback) : nullptr);
    }
    HRESULT enable_audio(uint32_t rate, uint32_t bits, uint32_t channels, uint32_t stream) override
    {
        return card->EnableAudioOutput(rate, bits, channels, stream);
    }
    HRESULT disable_audio() override { return card->DisableAudioOutput(); }
    HRESULT begin_audio_preroll() override { return card->BeginAudioPreroll(); }
    HRESULT end_audio_preroll() override { return card->EndAudioPreroll(); }
    HRESULT schedule_audio(void *samples, uint32_t length, BMDTimeValue time, BMDTimeScale scale,
                           uint32_t *written) override
    {
        return card->ScheduleAudioSamples(samples, length, time, scale, written);
    }
    HRESULT start(BMDTimeValue time, BMDTimeScale scale, double speed) override
    {
        return card->StartScheduledPlayback(time, scale, speed);
    }
    HRESULT stop(BMDTimeValue time, BMDTimeValue *actual, BMDTimeScale scale) override
    {
        return card->StopScheduledPlayback(time, actual, scale);
    }
    HRESULT stream_time(BMDTimeScale scale, BMDTimeValue *time, double *speed) override
    {
        return card->GetScheduledStreamTime(scale, time, speed);
    }
    HRESULT reference(BMDReferenceStatus *status) override { return card->GetReferenceStatus(status); }
};

IUnknown *adapt(IDeckLinkInput *input) { return new InputAdapter(input); }
IUnknown *adapt(IDeckLinkOutput *output) { return new OutputAdapter(output); }
} // namespace newer
