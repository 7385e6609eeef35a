//! Adapters, and the one that is open: its pipelines, its buffers, and what its failures mean.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use pollster::block_on;
use wgpu::util::DeviceExt;
use wgpu::{BufferBindingType, BufferUsages, ComputePipeline, DeviceType};

use super::{Halt, locked, shader};

const MOST_PIPELINES: usize = 64;
const LOOK: Duration = Duration::from_millis(20);

/// The name, the kind, the interface and the driver.
pub type Description = (String, &'static str, String, String);

/// The best first.
const KINDS: [(DeviceType, &str); 5] = [
    (DeviceType::DiscreteGpu, "discrete"),
    (DeviceType::IntegratedGpu, "integrated"),
    (DeviceType::VirtualGpu, "virtual"),
    (DeviceType::Other, "other"),
    (DeviceType::Cpu, "software"),
];

/// What one process has found and opened. A driver's threads do not survive a fork.
struct Registry {
    process: u32,
    adapters: Vec<(wgpu::Adapter, &'static str)>,
    open: HashMap<usize, Arc<Device>>,
}

fn with_registry<T>(task: impl FnOnce(&mut Registry) -> T) -> T {
    static REGISTRY: Mutex<Option<Registry>> = Mutex::new(None);
    let mut registry = locked(&REGISTRY);
    std::mem::forget(registry.take_if(|known| known.process != std::process::id()));
    task(registry.get_or_insert_with(|| {
        let instance = wgpu::Instance::new(wgpu::InstanceDescriptor::new_without_display_handle());
        let adapters = block_on(instance.enumerate_adapters(wgpu::Backends::PRIMARY));
        let of_kind = |&(kind, name): &(DeviceType, &'static str)| {
            adapters
                .iter()
                .filter(move |adapter| adapter.get_info().device_type == kind)
                .map(move |adapter| (adapter.clone(), name))
        };
        Registry {
            process: std::process::id(),
            adapters: KINDS.iter().flat_map(of_kind).collect(),
            open: HashMap::new(),
        }
    }))
}

/// Describes the adapters of this machine, the best first.
pub fn adapters() -> Vec<Description> {
    let described = |(adapter, kind): &(wgpu::Adapter, &'static str)| {
        let info = adapter.get_info();
        (
            info.name,
            *kind,
            format!("{:?}", info.backend),
            format!("{} {}", info.driver, info.driver_info).trim().to_owned(),
        )
    };
    with_registry(|registry| registry.adapters.iter().map(described).collect())
}

/// An open adapter, with its compiled pipelines and its first failure.
pub struct Device {
    pub handle: wgpu::Device,
    pub queue: wgpu::Queue,
    pub bindings: wgpu::BindGroupLayout,
    pub is_software: bool,
    pipelines: Mutex<HashMap<(String, &'static str), ComputePipeline>>,
    failure: Arc<OnceLock<String>>,
}

impl Device {
    /// Returns the device at this place among the [`adapters`]. One that has failed is opened anew.
    pub fn shared(place: usize) -> Result<Arc<Self>, String> {
        with_registry(|registry| {
            registry.open.retain(|_, device| device.failure.get().is_none());
            if !registry.open.contains_key(&place) {
                let (adapter, _) = registry.adapters.get(place).ok_or("there is no such adapter")?;
                registry.open.insert(place, Arc::new(Self::open(adapter)?));
            }
            Ok(Arc::clone(&registry.open[&place]))
        })
    }

    fn open(adapter: &wgpu::Adapter) -> Result<Self, String> {
        let descriptor = wgpu::DeviceDescriptor { required_limits: adapter.limits(), ..Default::default() };
        let (handle, queue) = block_on(adapter.request_device(&descriptor)).map_err(|error| error.to_string())?;
        let failure = Arc::new(OnceLock::new());
        let (lost, failed) = (Arc::clone(&failure), Arc::clone(&failure));
        handle.set_device_lost_callback(move |reason, _| drop(lost.set(format!("the GPU was lost ({reason:?})"))));
        handle.on_uncaptured_error(Arc::new(move |error| drop(failed.set(format!("the GPU has failed: {error}")))));
        let entry = |binding| {
            let ty = if binding == 0 {
                BufferBindingType::Uniform
            } else {
                BufferBindingType::Storage { read_only: binding > 3 }
            };
            let ty = wgpu::BindingType::Buffer { ty, has_dynamic_offset: false, min_binding_size: None };
            wgpu::BindGroupLayoutEntry { binding, visibility: wgpu::ShaderStages::COMPUTE, ty, count: None }
        };
        let entries: Vec<_> = (0..8).map(entry).collect();
        let bindings =
            handle.create_bind_group_layout(&wgpu::BindGroupLayoutDescriptor { label: None, entries: &entries });
        let is_software = adapter.get_info().device_type == DeviceType::Cpu;
        Ok(Self { handle, queue, bindings, is_software, pipelines: Mutex::default(), failure })
    }

    /// Ends the device as if the driver had reset it.
    pub fn destroy(&self) {
        self.failure.get_or_init(|| "the GPU was lost (Destroyed)".to_owned());
        self.handle.destroy();
    }

    /// Fails if the device has failed or was lost.
    pub fn check(&self) -> Result<(), Halt> {
        self.failure.get().map_or(Ok(()), |failure| Err(Halt::Failed(failure.clone())))
    }

    /// Compiles a shader, or takes it from the cache.
    pub fn pipeline(&self, source: &str, entry: &'static str) -> Result<ComputePipeline, Halt> {
        let key = (source.to_owned(), entry);
        if let Some(pipeline) = locked(&self.pipelines).get(&key) {
            return Ok(pipeline.clone());
        }
        let module = self.handle.create_shader_module(wgpu::ShaderModuleDescriptor {
            label: None,
            source: wgpu::ShaderSource::Wgsl(source.into()),
        });
        let layout =
            wgpu::PipelineLayoutDescriptor { bind_group_layouts: &[Some(&self.bindings)], ..Default::default() };
        let pipeline = self.handle.create_compute_pipeline(&wgpu::ComputePipelineDescriptor {
            label: None,
            layout: Some(&self.handle.create_pipeline_layout(&layout)),
            module: &module,
            entry_point: Some(entry),
            compilation_options: Default::default(),
            cache: None,
        });
        self.check()?;
        let mut pipelines = locked(&self.pipelines);
        if pipelines.len() == MOST_PIPELINES {
            pipelines.clear();
        }
        Ok(pipelines.entry(key).or_insert(pipeline).clone())
    }

    /// Returns the pipelines that sum the moments, and the products of pairs.
    pub fn summing_pipelines(&self) -> Result<[ComputePipeline; 2], Halt> {
        let source = [shader::LAYOUT, include_str!("sums.wgsl")].concat();
        Ok([self.pipeline(&source, "moments")?, self.pipeline(&source, "products")?])
    }

    /// Allocates a buffer of zeros.
    pub fn buffer(&self, words: usize, usage: BufferUsages) -> wgpu::Buffer {
        self.handle.create_buffer(&wgpu::BufferDescriptor {
            label: None,
            size: 4 * words as u64,
            usage,
            mapped_at_creation: false,
        })
    }

    /// Uploads a table. It ends with two spare words, since a buffer cannot be empty.
    pub fn table(&self, words: impl IntoIterator<Item = u32>) -> wgpu::Buffer {
        let words: Vec<u32> = words.into_iter().chain([0; 2]).collect();
        let contents = bytemuck::cast_slice(&words);
        self.handle.create_buffer_init(&wgpu::util::BufferInitDescriptor {
            label: None,
            contents,
            usage: BufferUsages::STORAGE,
        })
    }

    /// Submits the commands, followed by a copy of these (buffer, first word, words) to the host.
    pub fn submit(&self, mut encoder: wgpu::CommandEncoder, wanted: &[(&wgpu::Buffer, usize, usize)]) -> Delivery {
        let words = wanted.iter().map(|part| part.2).sum();
        let (buffer, mut end) = (self.buffer(words, BufferUsages::MAP_READ | BufferUsages::COPY_DST), 0);
        for &(source, first, words) in wanted {
            encoder.copy_buffer_to_buffer(source, 4 * first as u64, &buffer, end, 4 * words as u64);
            end += 4 * words as u64;
        }
        let (sender, mapped) = std::sync::mpsc::channel();
        encoder.map_buffer_on_submit(&buffer, wgpu::MapMode::Read, .., move |outcome| drop(sender.send(outcome)));
        Delivery { submission: self.queue.submit([encoder.finish()]), buffer, mapped }
    }

    /// Waits for submitted words, unless the run is stopped or the device fails.
    pub fn receive(
        &self,
        Delivery { submission, buffer, mapped }: Delivery,
        stop: &AtomicBool,
    ) -> Result<Vec<u32>, Halt> {
        let lost = |error: &dyn std::fmt::Display| {
            Halt::Failed(self.failure.get_or_init(|| format!("the GPU was lost ({error})")).clone())
        };
        loop {
            self.check()?;
            if stop.load(Ordering::Relaxed) {
                return Err(Halt::Stopped);
            }
            match self.handle.poll(wgpu::PollType::Wait { submission_index: submission.clone(), timeout: Some(LOOK) }) {
                Ok(_) | Err(wgpu::PollError::Timeout) => {}
                Err(error) => return Err(lost(&error)),
            }
            if let Ok(outcome) = mapped.try_recv() {
                outcome.map_err(|error| lost(&error))?;
                let words = bytemuck::pod_collect_to_vec(&buffer.get_mapped_range(..).map_err(|error| lost(&error))?);
                return self.check().map(|()| words);
            }
        }
    }
}

/// Words on their way to the host.
pub struct Delivery {
    submission: Option<wgpu::SubmissionIndex>,
    buffer: wgpu::Buffer,
    mapped: std::sync::mpsc::Receiver<Result<(), wgpu::BufferAsyncError>>,
}
