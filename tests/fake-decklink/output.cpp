// The card's output: in each period it shows the frame that is due, and saves it. A period without one saves nothing.
#include "cable.h"

#include <array>
#include <fcntl.h>
#include <map>
#include <mutex>
#include <thread>
#include <unistd.h>

// A frame this many periods overdue is dropped, if there is a later one to show.
constexpr int64_t MAX_LATE = 8;

class Output : public Port<IDeckLinkOutput>
{
    // Never held during a callback.
    std::mutex mutex;
    // Held while a frame is shown.
    std::recursive_mutex showing;
    const Mode *mode = nullptr;
    Ref<IDeckLinkVideoOutputCallback> callback;
    Claim claim;
    std::map<int64_t, Ref<IDeckLinkVideoFrame>> scheduled;
    int64_t last_shown = -1;
    bool running = false;
    std::atomic<int> run{0};
    // The card's time at stream time 0.
    int64_t origin = 0;
    uint32_t channels = 0, bits = 0;
    bool timestamped = false;
    // Samples in stream time: the first that was scheduled, and the end of the last.
    int64_t first_sample = -1, end_sample = 0;
    // With --loop, the samples that are still to be played, by their stream time.
    std::map<int64_t, std::array<int32_t, MAX_CHANNELS>> waiting_samples;
    FILE *pictures = nullptr, *log = nullptr, *sound_log = nullptr;

    void complete(IDeckLinkVideoFrame *frame, BMDOutputFrameCompletionResult result)
    {
        std::unique_lock lock(mutex);
        Ref<IDeckLinkVideoOutputCallback> listener = callback;
        lock.unlock();
        if (listener)
            listener->ScheduledFrameCompleted(frame, result);
    }

    void put_on_cable(IDeckLinkVideoFrame *frame, int64_t slot)
    {
        uint8_t *bytes = nullptr;
        frame->GetBytes(reinterpret_cast<void **>(&bytes));
        Played played{mode, frame->GetPixelFormat(), {bytes, bytes + frame->GetRowBytes() * mode->height}, {}};

        std::lock_guard lock(mutex);
        int64_t end = mode->sample_of(slot + 1);
        for (int64_t at = mode->sample_of(slot); at < end; at++)
            played.samples.insert(played.samples.end(), waiting_samples[at].begin(), waiting_samples[at].end());
        waiting_samples.erase(waiting_samples.begin(), waiting_samples.lower_bound(end));
        cable::put(std::move(played));
    }

    // Returns false if no frame was due.
    bool show(int64_t period)
    {
        std::unique_lock lock(mutex);
        if (scheduled.empty() || scheduled.begin()->first > period)
            return false;
        auto [slot, frame] = *scheduled.begin();
        scheduled.erase(slot);
        bool dropped = slot <= last_shown || (slot < period - MAX_LATE && !scheduled.empty());
        last_shown = std::max(last_shown, slot);
        lock.unlock();
        if (dropped) {
            complete(frame, bmdOutputFrameDropped);
            return show(period);
        }
        void *bytes;
        if (pictures && frame->GetBytes(&bytes) == S_OK &&
            (!fwrite(bytes, frame->GetRowBytes() * frame->GetHeight(), 1, pictures) || fflush(pictures)))
            die("cannot write " + option("output"));
        if (cable::is_fitted())
            put_on_cable(frame, slot);
        log_frame(log, origin + mode->time_of(period), frame);
        complete(frame, slot < period ? bmdOutputFrameDisplayedLate : bmdOutputFrameCompleted);
        return true;
    }

    void play(int own_run, const Mode *own_mode, int64_t own_origin, int64_t period)
    {
        for (;; period++) {
            sleep_until(own_origin + own_mode->time_of(period));
            std::lock_guard lock(showing);
            if (run != own_run)
                return;
            show(period);
        }
    }

    int64_t slot_at(BMDTimeValue time, BMDTimeScale scale)
    {
        return (rescale(time, scale, mode->scale) + mode->duration / 2) / mode->duration;
    }

  public:
    HRESULT EnableVideoOutput(BMDDisplayMode id, BMDVideoOutputFlags) override
    {
        if (!find_mode(id))
            return E_INVALIDARG;
        if (!claim.take("output"))
            return E_ACCESSDENIED;
        // A real card takes a while too. GStreamer never starts if its video is ready before its sound.
        usleep(100000);
        std::lock_guard lock(mutex);
        mode = find_mode(id);
        if (!pictures && !option("output").empty() && !(pictures = fopen(option("output").c_str(), "we")))
            die("cannot write " + option("output"));
        log = log ? log : open_log("output.log");
        return S_OK;
    }
    HRESULT DisableVideoOutput() override
    {
        StopScheduledPlayback(0, nullptr, 0);
        claim.drop();
        return S_OK;
    }
    HRESULT ScheduleVideoFrame(IDeckLinkVideoFrame *frame, BMDTimeValue time, BMDTimeValue, BMDTimeScale scale) override
    {
        std::unique_lock lock(mutex);
        if (!mode)
            return E_ACCESSDENIED;
        if (!answers(frame, IID_IDeckLinkVideoFrame) || frame->GetWidth() != mode->width ||
            frame->GetHeight() != mode->height ||
            frame->GetRowBytes() != row_bytes(frame->GetPixelFormat(), mode->width))
            return E_INVALIDARG;
        Ref<IDeckLinkVideoFrame> replaced = std::exchange(scheduled[slot_at(time, scale)], frame);
        lock.unlock();
        if (replaced)
            complete(replaced, bmdOutputFrameDropped);
        return S_OK;
    }
    HRESULT SetScheduledFrameCompletionCallback(IDeckLinkVideoOutputCallback *listener) override
    {
        if (!answers(listener, IID_IDeckLinkVideoOutputCallback))
            return E_INVALIDARG;
        std::lock_guard lock(mutex);
        callback = listener;
        return S_OK;
    }
    HRESULT StartScheduledPlayback(BMDTimeValue time, BMDTimeScale scale, double) override
    {
        std::lock_guard lock(mutex);
        if (!mode || std::exchange(running, true))
            return E_ACCESSDENIED;
        origin = card_time() - rescale(time, scale, SECOND);
        last_shown = -1;
        std::thread(&Output::play, this, ++run, mode, origin, slot_at(time, scale)).detach();
        return S_OK;
    }
    // Frames up to the time of the stop are still shown, and later ones flushed.
    HRESULT StopScheduledPlayback(BMDTimeValue time, BMDTimeValue *actual, BMDTimeScale scale) override
    {
        std::lock_guard show_lock(showing);
        run++;
        while (mode && time > 0 && show(slot_at(time, scale))) {
        }
        std::unique_lock lock(mutex);
        running = false;
        waiting_samples.clear();
        cable::fall_silent();
        auto flushed = std::exchange(scheduled, {});
        lock.unlock();
        for (auto &entry : flushed)
            complete(entry.second, bmdOutputFrameFlushed);
        return give(actual, time);
    }
    HRESULT IsScheduledPlaybackRunning(bool *active) override
    {
        std::lock_guard lock(mutex);
        return give(active, running);
    }
    HRESULT GetScheduledStreamTime(BMDTimeScale scale, BMDTimeValue *time, double *speed) override
    {
        std::lock_guard lock(mutex);
        give(speed, running ? 1 : 0);
        return give(time, running ? rescale(card_time() - origin, SECOND, scale) : 0);
    }
    HRESULT GetBufferedVideoFrameCount(uint32_t *count) override
    {
        std::lock_guard lock(mutex);
        return give(count, scheduled.size());
    }

    HRESULT EnableAudioOutput(BMDAudioSampleRate rate, BMDAudioSampleType type, uint32_t count,
                              BMDAudioOutputStreamType stream) override
    {
        if (rate != SAMPLE_RATE || (type != 16 && type != 32) || (count != 2 && count != 8 && count != 16))
            return E_INVALIDARG;
        std::lock_guard lock(mutex);
        channels = count;
        bits = type;
        timestamped = stream == bmdAudioOutputStreamTimestamped;
        first_sample = -1;
        sound_log = sound_log ? sound_log : open_log("output.pcm");
        return S_OK;
    }
    HRESULT DisableAudioOutput() override
    {
        std::lock_guard lock(mutex);
        channels = 0;
        return S_OK;
    }
    // Each sample is saved at its time, so a gap shows as silence.
    HRESULT ScheduleAudioSamples(void *samples, uint32_t length, BMDTimeValue time, BMDTimeScale scale,
                                 uint32_t *written) override
    {
        std::lock_guard lock(mutex);
        if (!channels)
            return E_ACCESSDENIED;
        int64_t at = timestamped || first_sample < 0 ? rescale(time, scale, SAMPLE_RATE) : end_sample;
        first_sample = first_sample < 0 ? at : first_sample;
        end_sample = at + length;
        size_t block = channels * bits / 8;
        if (cable::is_fitted() && bits == 32)
            for (uint32_t index = 0; index < length; index++)
                memcpy(waiting_samples[at + index].data(), static_cast<char *>(samples) + index * block, block);
        if (sound_log && pwrite(fileno(sound_log), samples, length * block, (at - first_sample) * block) < 0)
            return E_FAIL;
        return give(written, length);
    }
    HRESULT GetBufferedAudioSampleFrameCount(uint32_t *count) override
    {
        std::lock_guard lock(mutex);
        int64_t played = running ? rescale(card_time() - origin, SECOND, SAMPLE_RATE) : 0;
        return give(count, std::max<int64_t>(end_sample - std::max(played, first_sample), 0));
    }
    HRESULT BeginAudioPreroll() override { return S_OK; }
    HRESULT EndAudioPreroll() override { return S_OK; }
    HRESULT FlushBufferedAudioSamples() override { return S_OK; }
    HRESULT GetReferenceStatus(BMDReferenceStatus *status) override { return give(status, bmdReferenceUnlocked); }

    HRESULT SetVideoOutputFrameMemoryAllocator(IDeckLinkMemoryAllocator *) override { return E_NOTIMPL; }
    HRESULT CreateVideoFrame(int32_t, int32_t, int32_t, BMDPixelFormat, BMDFrameFlags,
                             IDeckLinkMutableVideoFrame **) override
    {
        return E_NOTIMPL;
    }
    HRESULT CreateAncillaryData(BMDPixelFormat, IDeckLinkVideoFrameAncillary **) override { return E_NOTIMPL; }
    HRESULT DisplayVideoFrameSync(IDeckLinkVideoFrame *) override { return E_NOTIMPL; }
    HRESULT WriteAudioSamplesSync(void *, uint32_t, uint32_t *) override { return E_NOTIMPL; }
    HRESULT SetAudioCallback(IDeckLinkAudioOutputCallback *) override { return E_NOTIMPL; }
    HRESULT GetFrameCompletionReferenceTimestamp(IDeckLinkVideoFrame *, BMDTimeScale, BMDTimeValue *) override
    {
        return E_NOTIMPL;
    }
};

IDeckLinkOutput *new_output() { return new Output; }
